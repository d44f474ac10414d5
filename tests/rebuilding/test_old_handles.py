import pytest

import swdb


@pytest.mark.parametrize("before", [{}, {"dense": 3}], ids=["added", "resized"])
def test_an_old_handle_takes_input_that_only_the_new_settings_allow(db, before):
    docs = db.collection(**before)
    docs.add("old", {1: 1.0})
    with swdb.open(db.path, durability="off", maintenance="manual") as other:
        other["default"].alter(dense=2)
    docs.add("new", dense=[1.0, 0.0])
    assert [hit.id for hit in docs.search(dense=[1.0, 1.0])] == ["new"]
