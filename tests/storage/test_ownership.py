"""A transaction or a snapshot belongs to the code that began it, not to its whole thread."""

import asyncio
import gc
import signal
import time
import weakref
from contextlib import ExitStack, closing, suppress
from contextvars import copy_context
from functools import partial

import lmdb
import pytest
from model import random_vectors

import swdb


class Rollback(Exception):
    pass


def by_signal(handler):
    before = signal.signal(signal.SIGUSR1, handler)
    try:
        signal.raise_signal(signal.SIGUSR1)
    finally:
        signal.signal(signal.SIGUSR1, before)


def by_plain_handler(act):
    by_signal(lambda number, frame: act())


def by_partial_handler(act):
    by_signal(partial(lambda *given: given[0](), act))


def by_del(act):
    type("Dying", (), {"__del__": lambda self: act()})()


def by_finalize(act):
    weakref.finalize(set(), act)


def by_weak_reference(act):
    target = set()
    reference = weakref.ref(target, lambda _: act())
    del target
    assert reference() is None


def by_collected_generator(act):
    def generator(cycle):
        try:
            yield
        finally:
            act()

    cycle = []
    cycle.append(generator(cycle))
    next(cycle[0])
    del cycle
    gc.collect()


INTERRUPTIONS = [
    by_plain_handler,
    by_partial_handler,
    by_del,
    by_finalize,
    by_weak_reference,
    by_collected_generator,
]


def attempt(docs, outcomes):
    outcomes.append(list(docs))
    try:
        docs.add("theirs", {1: 1.0})
    except swdb.BusyError as error:
        outcomes.append(str(error))
    else:
        outcomes.append(list(docs))


@pytest.mark.parametrize("interrupt", INTERRUPTIONS)
def test_code_that_interrupts_a_transaction_reads_the_last_commit_and_cannot_write(db, interrupt):
    docs, outcomes = db.collection(), []
    with db.transaction():
        docs.add("mine", {1: 1.0})
        interrupt(partial(attempt, docs, outcomes))
        docs.add("later", {1: 1.0})
    assert outcomes[0] == []
    assert "belongs to other code" in outcomes[1]
    assert list(docs) == ["mine", "later"]


@pytest.mark.parametrize("interrupt", INTERRUPTIONS)
def test_code_that_interrupts_a_snapshot_sees_its_own_write(db, interrupt):
    docs, outcomes = db.collection(), []
    with db.snapshot():
        interrupt(partial(attempt, docs, outcomes))
        assert list(docs) == []
    assert outcomes == [[], ["theirs"]]


def test_a_handler_that_uninstalls_itself_is_still_recognised(db):
    def handle(number, frame):
        signal.signal(number, before)
        attempt(docs, outcomes)

    docs, outcomes = db.collection(), []
    before = signal.signal(signal.SIGUSR1, handle)
    with db.transaction():
        signal.raise_signal(signal.SIGUSR1)
    assert "belongs to other code" in outcomes[1]


def test_a_handler_can_have_a_transaction_and_can_be_called_as_a_function(db):
    def handle(number, frame):
        with db.transaction():
            docs.add(number, {1: 1.0})
            docs.update(number, text="seen")

    docs = db.collection()
    by_signal(handle)
    with db.transaction():
        handle(0, None)
    assert [record.text for record in docs.scan()] == ["seen", "seen"]


def test_no_write_from_a_timer_is_lost_wherever_it_lands(db):
    def beat(number, frame):
        with suppress(swdb.BusyError):
            docs.add(id := f"beat {time.monotonic_ns()}", {1: 1.0})
            acknowledged.append(id)
        signal.setitimer(signal.ITIMER_REAL, 0.0007 * is_running)

    docs, acknowledged, vectors, is_running = db.collection(), [], random_vectors(1, 150), True
    before = signal.signal(signal.SIGALRM, beat)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.001)
        for first in range(0, 6000, 150):
            docs.add(range(first, first + 150), vectors)
            with suppress(Rollback), db.transaction():
                docs.delete(first)
                raise Rollback
            time.sleep(0.001)
    finally:
        is_running = False
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert acknowledged
    assert set(docs) == {*range(6000), *acknowledged}


def test_an_iterator_that_a_write_consumes_may_write_too(db):
    def ids():
        for id in range(3):
            docs.add(f"about {id}", {1: 1.0})
            yield id

    docs = db.collection()
    with db.transaction():
        docs.add(ids())
    assert len(docs) == 6


async def test_another_task_cannot_join_a_transaction_and_is_told_at_once(tmp_path):
    async def roll_back():
        with suppress(Rollback), db.transaction():
            docs.add("mine", {1: 1.0})
            await asyncio.sleep(0)
            raise Rollback

    async def intrude():
        attempt(docs, outcomes)
        await asyncio.sleep(0)
        attempt(docs, outcomes)

    with swdb.open(tmp_path, timeout=float("inf")) as db:
        docs, outcomes = db.collection(), []
        await asyncio.gather(roll_back(), intrude())
    assert "another asyncio task" in outcomes.pop(1)
    assert outcomes == [[], [], ["theirs"]]


async def test_the_tasks_that_a_transaction_starts_are_part_of_it(db):
    async def add(id):
        await asyncio.sleep(0)
        docs.add(id, {1: 1.0})

    docs = db.collection()
    with suppress(Rollback), db.transaction():
        await asyncio.gather(add(1), add(2))
        assert list(docs) == [1, 2]
        outliving = asyncio.create_task(add(3))
        raise Rollback
    await outliving
    assert list(docs) == [3]


def test_an_event_loop_that_a_transaction_runs_is_part_of_it(db):
    async def add(id):
        docs.add(id, {1: 1.0})

    docs, loop = db.collection(), asyncio.new_event_loop()
    older = loop.create_task(add(1))
    with suppress(Rollback), db.transaction():
        loop.run_until_complete(older)
        asyncio.run(add(2))
        assert list(docs) == [1, 2]
        raise Rollback
    loop.close()
    assert list(docs) == []


def test_an_error_from_the_apps_own_lmdb_passes_through(db, tmp_path):
    def overfill(share=0):
        with own.begin(write=True) as txn:
            txn.put(b"key", bytes(1 << 20))

    docs = db.collection()
    docs.add(1, {1: 1.0})
    with lmdb.open(str(tmp_path / "own"), map_size=1 << 16) as own:
        for scope in (db.transaction, db.snapshot):
            with pytest.raises(lmdb.MapFullError), scope():
                overfill()
            with pytest.raises(lmdb.MapFullError), scope():
                docs.optimize(progress=overfill)


def test_a_transaction_spans_the_contexts_of_a_thread_that_runs_no_loop(db):
    docs, older = db.collection(), copy_context()
    with suppress(Rollback), ExitStack() as stack:
        copy_context().run(stack.enter_context, db.transaction())
        docs.add(1, {1: 1.0})
        older.run(docs.add, 2, {1: 1.0})
        assert list(docs) == [1, 2]
        raise Rollback
    assert list(docs) == []


def test_a_task_that_ends_leaves_its_transaction_to_the_code_that_ran_the_loop(db):
    async def begin():
        stack.enter_context(db.transaction())

    async def add(id):
        docs.add(id, {1: 1.0})

    docs = db.collection()
    with closing(asyncio.new_event_loop()) as loop, suppress(Rollback), ExitStack() as stack:
        loop.run_until_complete(begin())
        docs.add(1, {1: 1.0})
        loop.run_until_complete(add(2))
        assert list(docs) == [1, 2]
        raise Rollback
    assert list(docs) == []


def test_a_paused_task_keeps_its_transaction_while_the_loop_is_stopped(db):
    async def pause():
        with db.transaction():
            docs.add("mine", {1: 1.0})
            await resumed.wait()

    docs, outcomes, resumed = db.collection(), [], asyncio.Event()
    with closing(asyncio.new_event_loop()) as loop:
        task = loop.create_task(pause())
        loop.run_until_complete(asyncio.sleep(0))
        attempt(docs, outcomes)
        resumed.set()
        loop.run_until_complete(task)
    assert outcomes[0] == []
    assert "belongs to other code" in outcomes[1]


async def test_other_tasks_cannot_join_a_transaction_that_an_ended_task_left_open(db):
    async def begin():
        stack.enter_context(db.transaction())

    docs, outcomes = db.collection(), []
    with ExitStack() as stack:
        await asyncio.create_task(begin())
        attempt(docs, outcomes)
    assert "another asyncio task" in outcomes[1]


def test_a_generator_that_a_transaction_breaks_out_of_cleans_up_inside_it(db):
    def numbers():
        try:
            yield 1
        finally:
            docs.add("last", {1: 1.0})

    docs = db.collection()
    with db.transaction():
        for number in numbers():
            docs.add(number, {1: 1.0})
            break
    assert list(docs) == [1, "last"]
