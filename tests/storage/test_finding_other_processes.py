"""A process finds the others that have a database open, whether their ids are higher or lower."""

import fcntl

import pytest
from processes import python

from swdb.storage import locks, maps

pytestmark = pytest.mark.skipif(not locks.HAS_RANGE_LOCKS, reason="needs locks on single bytes")

VACUUM = """
try:
    swdb.open(sys.argv[1]).vacuum()
except swdb.BusyError as error:
    print(error)
"""


@pytest.mark.parametrize("holder", [1, 499, 500, 501, 2**32 - 1])
def test_the_lock_of_every_other_process_is_seen(tmp_path, holder):
    with open(tmp_path / "file", "w+b") as theirs, open(tmp_path / "file", "rb") as ours:
        locks.lock_byte(theirs.fileno(), holder, fcntl.LOCK_SH)
        assert locks.is_locked_by_others(ours.fileno(), 500) == (holder != 500)


def test_a_vacuum_is_refused_while_an_older_process_has_an_idle_handle(db):
    db.collection().add(1, {1: 1.0})
    with maps.process.lock:
        assert db._store._lease.mapper.close_if_idle()
    assert "another process has it open" in python(VACUUM, db.path)
