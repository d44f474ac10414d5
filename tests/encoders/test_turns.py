"""One model, shared between threads and calls that interrupt each other."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import swdb
from swdb import encoders
from swdb.encoders import turns
from swdb.encoders.turns import FairLock, Place


@pytest.fixture
def docs(db, stand_in):
    docs = db.collection(encoder="some/model")
    docs.add(-1, texts="a")
    return docs


@pytest.fixture
def pool():
    with ThreadPoolExecutor() as pool:
        yield pool


def test_a_search_waits_for_one_batch_of_an_add(docs, stand_in, pool, wait_for):
    sizes, searches = [], []

    def on_batch(texts):
        sizes.append(len(texts))
        if not searches:
            searches.append(pool.submit(docs.search, "a"))
            wait_for(lambda: len(encoders.load("some/model").lock._line) == 2)

    stand_in.on_batch = on_batch
    docs.add(range(100), texts=["b"] * 100)
    assert searches[0].result()[0].id == -1
    assert sizes == [32, 1, 32, 32, 4]


@pytest.mark.parametrize("hook", ["on_batch", "on_load"])
def test_another_model_never_makes_a_search_wait(db, docs, stand_in, pool, hook):
    found = []

    def search_meanwhile(_):
        if threading.current_thread() is threading.main_thread():
            found.append(pool.submit(docs.search, "a").result(30)[0].id)

    setattr(stand_in, hook, search_meanwhile)
    db.collection("other", encoder="other/model").add(1, texts="b")
    assert set(found) == {-1}


def test_a_call_from_inside_the_model_is_answered(docs, stand_in):
    found = []
    stand_in.on_batch = lambda texts: texts == ["b"] and found.extend(docs.search("a"))
    docs.add(1, texts="b")
    assert ([hit.id for hit in found], docs[1].vector) == ([-1], {"b": 1.0})


def test_a_call_from_inside_a_load_is_refused(db, stand_in):
    docs = db.collection(encoder="some/model")

    def on_load(_):
        with pytest.raises(swdb.BusyError, match="interrupted the loading"):
            docs.search("a")

    stand_in.on_load = on_load
    docs.add(1, texts="a")
    assert docs.search("a")[0].id == 1


@pytest.mark.filterwarnings("ignore")
def test_an_interrupting_call_leaves_the_tokenizer_as_it_was(db, make_bert, monkeypatch):
    folder, text = make_bert([f"w{i}" for i in range(40)], window=8), "w1 " * 20 + "w30"
    docs = db.collection(encoder=folder)
    expected = docs.encode([text, "w2"])
    tokenizer = type(encoders.load(str(folder))._sides[True]._tokenizer)
    configure, inside = tokenizer.set_truncation_and_padding, []

    def configure_and_interrupt(*args, **options):
        configure(*args, **options)
        if not inside:
            inside.append(True)
            docs.search("w3")
            inside.clear()

    monkeypatch.setattr(tokenizer, "set_truncation_and_padding", configure_and_interrupt)
    assert docs.encode([text, "w2"]) == expected


@pytest.mark.parametrize("raises", [False, True])
def test_a_signal_handler_may_interrupt_the_wait_for_a_turn(pool, wait_for, raises):
    lock, order, handled = FairLock(), [], threading.Event()

    def handler(*_):
        handled.set()
        if raises:
            raise KeyboardInterrupt
        lock.run(lambda: order.append("handler"))

    def hold():
        wait_for(lambda: len(lock._line) == 2)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        assert handled.wait(30)
        order.append("holder")

    before = signal.signal(signal.SIGUSR1, handler)
    try:
        holder = pool.submit(lock.run, hold)
        wait_for(lambda: lock._line)
        lock.run(lambda: order.append("waiter"))
    except KeyboardInterrupt:
        pass
    finally:
        signal.signal(signal.SIGUSR1, before)
    holder.result()
    assert order == (["holder"] if raises else ["holder", "handler", "waiter"])
    assert lock._line == []


def test_a_thread_inside_one_model_does_not_wait_forever_for_another(pool, monkeypatch):
    monkeypatch.setattr(turns, "_NESTED_SECONDS", 0.01)
    first, second = FairLock(), FairLock()
    assert second.join(Place(), 0)
    with pytest.raises(swdb.BusyError, match="another model"):
        pool.submit(first.run, lambda: second.run(list)).result(30)
