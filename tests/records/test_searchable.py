from datetime import date

import pytest

import swdb
from swdb.encoders import load
from swdb.records.searchable import text_to_encode


@pytest.fixture
def docs(db):
    docs = db.collection(encoder="bm25", searchable=["title"])
    docs.add("a", texts="islands", metadata={"title": "Lofoten", "land": "Norway"})
    return docs


@pytest.mark.parametrize(
    ("metadata", "text", "expected"),
    [
        ({"a.b": "y", "title": "x"}, "z", "x\ny\nz"),
        ({"title": ["x", 1984, None, True, b"y", {"k": 2.5}]}, None, "x\n1984\n2.5"),
        ({"a": [{"b": "x"}, {"b": [date(2024, 1, 2)]}, 3]}, "", "x\n2024-01-02"),
        ({"title": "", "a": "x", "b": "y"}, None, None),
        ({"title": [float("nan"), 10**5000]}, "z", "z"),
    ],
    ids=range(5),
)
def test_the_fields_come_before_the_text(metadata, text, expected):
    assert text_to_encode(["title", "a.b"], metadata, text) == expected


def test_a_searchable_field_is_found_and_the_text_is_unchanged(docs):
    docs.add(["b", "c", "d"], [None, {"own": 1}, None], metadata=[{"title": "Lofoten"}] * 2 + [{}])
    assert [(x.id, x.text) for x in docs.search("lofoten")] == [("b", None), ("a", "islands")]
    assert docs.search("norway") == []


@pytest.mark.parametrize(
    ("change", "terms"),
    [
        ({"metadata": {"title": "Senja"}}, {"senja", "island"}),
        ({"metadata": {"title": None}}, {"island"}),
        ({"metadata": None}, {"island"}),
        ({"metadata": None, "text": None}, set()),
        ({"text": "fjords"}, {"lofoten", "fjord"}),
        ({"metadata": {"title": "Senja"}, "vector": {"new": 1}}, {"new"}),
        ({"metadata": {"title": "Lofoten", "land": "Sweden"}}, {"own"}),
        ({"text": None}, {"own"}),
    ],
    ids=range(8),
)
def test_an_update_encodes_again_if_the_searchable_text_changes(docs, change, terms):
    docs.update("a", vector={"own": 1})
    docs.update("a", **change)
    assert docs["a"].vector.keys() == terms


def test_an_update_encodes_what_another_write_has_stored_meanwhile(docs, monkeypatch):
    encode = load("bm25").encode

    def interrupted(*texts, **options):
        monkeypatch.undo()
        docs.update("a", text="fjords")
        return encode(*texts, **options)

    monkeypatch.setattr(load("bm25"), "encode", interrupted)
    docs.update("a", metadata={"title": "Senja"})
    assert docs["a"].vector.keys() == {"senja", "fjord"}


def test_the_settings_make_an_equal_collection(db, docs):
    odd = db.collection("odd", precision="int8", budget=3, build=swdb.BuildParams(knn=2))
    for number, source in enumerate([docs, odd]):
        assert db.collection(str(number), **source.settings).settings == source.settings
        assert db.collection(source.name, **source.settings).name == source.name
    assert docs.settings["searchable"] == ["title"]
    assert odd.settings["build"] == swdb.BuildParams(knn=2)
    with pytest.raises(swdb.InputError, match=r"made with searchable=\['title'\], not \[\]"):
        db.collection(searchable=[])


@pytest.mark.parametrize("fields", ["title", {"title"}, [""], [1], ["\ud800"], ["x"] * 65, 3])
def test_bad_searchable_fields_make_no_collection(db, fields):
    with pytest.raises(swdb.InputError, match="searchable"):
        db.collection(encoder="bm25", searchable=fields)
    assert db.collections() == []


def test_searchable_fields_need_an_encoder(db):
    with pytest.raises(swdb.InputError, match="needs an encoder"):
        db.collection(searchable=["title"])
