"""Changes that come at the edges of a rebuild or a vacuum are not lost."""

from concurrent.futures import ThreadPoolExecutor

from model import filled, random_vectors

import swdb
from swdb.rebuilding.rebuild import _Rebuild
from swdb.storage import compacting


def test_a_delete_just_before_the_last_commit_of_a_rebuild_is_kept(db, kind, monkeypatch):
    docs, claim = filled(db, kind, range(30), random_vectors(0, 30)), _Rebuild._claim

    def claim_and_then_delete(rebuild):
        if not (waiting := claim(rebuild)):
            assert docs.delete([0, 29]) == 2
        return waiting

    monkeypatch.setattr(_Rebuild, "_claim", claim_and_then_delete)
    docs.alter(idf=True)
    assert (docs.settings["idf"], list(docs)) == (True, list(range(1, 29)))


def test_no_write_can_commit_to_the_file_that_a_vacuum_has_already_copied(db, monkeypatch):
    db.collection().add("early", {1: 1.0})
    write_copy, refused = compacting._copy_values, []
    with swdb.open(db.path, durability="off", maintenance="manual", timeout=0) as other:
        docs = other["default"]

        def copy_and_then_write(*args):
            write_copy(*args)
            with ThreadPoolExecutor(1) as pool:
                refused.append(pool.submit(docs.add, "late", {1: 2.0}).exception())

        monkeypatch.setattr(compacting, "_copy_values", copy_and_then_write)
        db.vacuum()
        assert [type(error) for error in refused] == [swdb.BusyError]
        docs.add("late", {1: 2.0})
    assert list(db["default"]) == ["early", "late"]
