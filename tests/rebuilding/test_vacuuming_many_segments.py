from pathlib import Path

from model import settings_for

from swdb.merging import policy


def test_every_segment_loses_its_deleted_rows_when_the_budget_cannot_be_met(db, monkeypatch):
    docs = db.collection(build=settings_for("wave"), budget=0.01)
    for first in (0, 50, 100):
        docs.add([f"SECRET {first}", *range(first, first + 49)], [{"a": 1, "b": 2}] * 50)
    docs.delete(["SECRET 0", "SECRET 50", "SECRET 100"])
    monkeypatch.setattr(policy, "MOST_ROWS", 50)  # No two of these segments can then be merged.
    data = Path(db.path, "data.mdb")
    assert b"SECRET" in data.read_bytes()
    db.vacuum()
    assert [segment["rows"] for segment in docs.stats()["segments"]] == [49, 49, 49]
    assert data.read_bytes().count(b"SECRET") == 0
