"""A forked child uses the models that its parent loaded."""

import multiprocessing
import threading

import pytest

from swdb import encoders
from swdb.encoders import models

pytestmark = pytest.mark.filterwarnings("ignore")


def in_child(action):
    """Returns the result of the action in a forked child."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: theirs.send(action()))
    child.start()
    theirs.close()
    try:
        assert ours.poll(60), "the child hangs"
        return ours.recv()
    finally:
        child.kill()
        child.join()


def test_a_child_answers_after_its_parent_used_thread_pools(db, make_bert, monkeypatch, request):
    import torch

    monkeypatch.setenv("TOKENIZERS_PARALLELISM", "true")
    threads = torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(threads))
    torch.set_num_threads(2)
    folder = make_bert([f"w{i}" for i in range(2000)], width=64)
    docs, texts = db.collection(encoder=folder), ["w1 w2 " * 50, "w3 " * 100]
    docs.add([1, 2], texts=texts)

    def best():
        return [hits[0].score for hits in docs.search_batch(texts)]

    assert in_child(best) == pytest.approx(best(), rel=1e-3)
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize("ends_in_time", [True, False])
@pytest.mark.parametrize("hook", ["on_batch", "on_load"])
def test_a_child_answers_when_another_thread_was_inside_the_model(
    db, stand_in, restart, monkeypatch, wait_for, hook, ends_in_time
):
    docs, entered, forked = (
        db.collection(encoder="some/model"),
        threading.Event(),
        threading.Event(),
    )
    docs.add(1, texts="a")
    lock = encoders.load("some/model").lock if hook == "on_batch" else models._loading
    if hook == "on_load":
        restart()
    for name in ("_FORK_WAIT_FOR_BATCH", "_FORK_WAIT_FOR_LOAD"):
        monkeypatch.setattr(models, name, 60 if ends_in_time else 0)

    def stay(_):
        if not entered.is_set():
            entered.set()
            wait_for(lambda: len(lock._line) > 1 if ends_in_time else forked.is_set())

    def search():
        loads = []
        stand_in.on_load = loads.append
        return docs.search("a")[0].id, len(loads)

    setattr(stand_in, hook, stay)
    worker = threading.Thread(target=docs.search, args=["b"])
    worker.start()
    assert entered.wait(60)
    try:
        assert in_child(search) == (1, 0 if ends_in_time else 1)
    finally:
        forked.set()
        worker.join()
    assert search() == (1, 0)
