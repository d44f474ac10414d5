from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from swdb.search.options import check_request
from swdb.search.planning import Planner


def test_threads_that_make_the_same_plan_at_once_both_get_the_one_that_is_kept(db, monkeypatch):
    """A dense search goes on using its plan's memory, and counts on the planner to keep that."""

    def make_together(*arguments):
        barrier.wait(30)
        return make(*arguments)

    docs, make, barrier = db.collection(dense=2), Planner.make, Barrier(2)
    docs.add(1, dense=[[1.0, 2.0]])
    with db._store.read() as reader:
        view = db._collections.find(reader, "default").view(reader)
        planner = Planner(reader, view, check_request(10, None, 0.95, None, None))
        monkeypatch.setattr(Planner, "make", make_together)
        with ThreadPoolExecutor(2) as pool:
            first, second = pool.map(planner.plan_of, [1, 1])
        assert first is second is planner.plan_of(1)
