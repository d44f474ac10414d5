import asyncio
import importlib
import json
import math
import random
import re
import sys
import uuid
from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np
import pytest

import swdb

pytest.importorskip("haystack")

from haystack import Document, Pipeline
from haystack.components.writers import DocumentWriter
from haystack.dataclasses import ByteStream, SparseEmbedding
from haystack.document_stores.errors import DuplicateDocumentError
from haystack.document_stores.types import DuplicatePolicy, FilterPolicy
from haystack.errors import FilterError
from haystack.testing import document_store as suites
from haystack.utils.filters import document_matches_filter

from swdb.integrations.haystack import (
    SwdbDocumentStore,
    SwdbEmbeddingRetriever,
    SwdbHybridRetriever,
    SwdbSparseEmbeddingRetriever,
)

QUERY = SparseEmbedding([1], [1.0])


@pytest.fixture
def store(db):
    db.collection()
    store = SwdbDocumentStore(db.path)
    yield store
    store.close()


def compare(field, operator, value):
    return {"field": field, "operator": operator, "value": value}


def ids(documents):
    return [document.id for document in documents]


def ranked(metas):
    """Documents that `QUERY` finds in this order."""
    return [
        Document(id=str(n), meta=meta, sparse_embedding=SparseEmbedding([1], [1000.0 - n]))
        for n, meta in enumerate(metas)
    ]


def retrieve(store, filters=None, top_k=10):
    return SwdbSparseEmbeddingRetriever(store).run(QUERY, filters, top_k)["documents"]


class TestSuite(suites.DocumentStoreBaseExtendedTests):
    @pytest.fixture
    def document_store(self, store):
        return store

    def test_write_documents(self, document_store):
        """The suite leaves the default policy to the store."""
        assert document_store.write_documents([Document(id="a")]) == 1
        with pytest.raises(DuplicateDocumentError):
            document_store.write_documents([Document(id="a")])


def test_telemetry_is_off():
    assert importlib.import_module("haystack.telemetry._telemetry").telemetry is None


@pytest.mark.parametrize(
    "sparse",
    [
        None,
        SparseEmbedding([], []),
        SparseEmbedding([9, 2, 5], [0.1, 0.0, -1 / 3]),
        SparseEmbedding([2, 5, 2**40], np.float32([0.1, 2.7, 1 / 3]).tolist()),
    ],
)
def test_documents_come_back_whole(store, sparse):
    document = Document(
        content="Slack water.",
        blob=ByteStream(b"\0\xff", {"page": 1}, "image/png"),
        meta={"id": 1, "none": None, "$odd.key": [1], "in": {"a": {}}},
        score=0.25,
        embedding=[0.1, -1 / 3],
        sparse_embedding=sparse,
    )
    empty = Document(id="empty", content="", embedding=[], blob=ByteStream(b""))
    store.write_documents([document, empty])
    assert store.filter_documents() == [document, empty]
    assert store.update_by_filter(compare("meta.id", "==", 1), {"id": None}) == 1
    assert store.filter_documents() == [replace(document, meta=document.meta | {"id": None}), empty]


def test_a_models_embedding_is_stored_once(store, db):
    sparse = SparseEmbedding([2, 5], np.float32([0.1, 2.7]).tolist())
    store.write_documents([Document(id="a", sparse_embedding=sparse)])
    assert "parts" not in db["default"]["a"].metadata["_haystack"]


def test_a_vector_changed_through_swdb_shows(store, db):
    store.write_documents([Document(id="a", sparse_embedding=SparseEmbedding([2, 1], [0.1, 0.2]))])
    db["default"].update("a", vector={1: 0.5, 2: 0.25})
    assert store.filter_documents()[0].sparse_embedding == SparseEmbedding([1, 2], [0.5, 0.25])


def test_plain_records_are_read_replaced_and_deleted(store, db):
    records = db["default"]
    records.add([7, 8], [{3: 0.5, 1: 2.0}, None], metadata=[{"n": 1}, None], texts=["tide", None])
    sparse = SparseEmbedding([1, 3], [2.0, 0.5])
    seven = Document(id="7", content="tide", meta={"n": 1}, sparse_embedding=sparse)
    assert store.filter_documents() == [seven, Document(id="8")]
    assert retrieve(store, compare("id", "==", "7")) == [replace(seven, score=2.0)]
    assert store.write_documents([seven], DuplicatePolicy.SKIP) == 0
    store.write_documents([replace(seven, content="wave")], DuplicatePolicy.OVERWRITE)
    store.delete_documents(["8"])
    assert [(record.id, record.text) for record in records.scan()] == [(7, "wave")]


def test_an_update_keeps_a_vector_that_haystack_cannot_show(store, db):
    db["default"].add("a", {"tide": 1.5})
    assert store.update_by_filter({}, {"n": 1}) == 1
    assert store.filter_documents() == [Document(id="a", meta={"n": 1})]
    assert db["default"]["a"].vector == {"tide": 1.5}


def test_an_id_given_twice_follows_the_policy(store):
    twice = [Document(id="a", content="first"), Document(id="a", content="last")]
    with pytest.raises(DuplicateDocumentError, match="'a'"):
        store.write_documents(twice, DuplicatePolicy.FAIL)
    assert store.count_documents() == 0
    assert store.write_documents(twice, DuplicatePolicy.SKIP) == 1
    assert store.filter_documents() == twice[:1]
    assert store.write_documents(twice, DuplicatePolicy.OVERWRITE) == 2
    assert store.filter_documents() == twice[1:]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"meta": {"_haystack": 1}}, "reserved"),
        ({"meta": {"f": {1}}}, "of type set"),
        ({"meta": {1: 1}}, "keys must be strings"),
        ({"embedding": ["x"]}, "list of numbers"),
        ({"blob": ByteStream(bytes(2 << 20))}, "1 MiB"),
        ({"sparse_embedding": SparseEmbedding([1, 1], [1.0, 2.0])}, "twice"),
        ({"sparse_embedding": SparseEmbedding([1], [math.nan])}, "NaN"),
        ({"sparse_embedding": SparseEmbedding([-1], [1.0])}, "-1"),
    ],
)
def test_a_bad_document_stops_the_whole_write(store, parts, message):
    with pytest.raises(swdb.InputError, match=f"'bad'.*{message}"):
        store.write_documents([Document(id="good"), Document(id="bad", **parts)])
    assert store.count_documents() == 0


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda store: store.delete_documents("01"), swdb.InputError),
        (lambda store: store.delete_by_filter({}), FilterError),
        (lambda store: store.delete_by_filter(compare("n", ">", 0)), FilterError),
        (lambda store: store.update_by_filter({}, {"n": {1}}), swdb.InputError),
        (lambda store: store.write_documents([Document(id="0")], "skip"), swdb.InputError),
        (lambda store: retrieve(store, top_k=0), swdb.InputError),
        (lambda store: SwdbSparseEmbeddingRetriever(store, recall=2), swdb.InputError),
        (lambda store: SwdbSparseEmbeddingRetriever(store, filter_policy="both"), ValueError),
        (lambda store: SwdbSparseEmbeddingRetriever("notes.swdb"), swdb.InputError),
        (lambda store: SwdbDocumentStore(None), swdb.InputError),
    ],
)
def test_bad_input_changes_nothing(store, call, error):
    documents = ranked([{"n": 1}, {"n": "one"}])
    store.write_documents(documents)
    with pytest.raises(error):
        call(store)
    assert store.filter_documents() == documents


@pytest.mark.parametrize(
    "filters",
    [
        [],
        {"year": 2024},
        {"operator": "XOR", "conditions": []},
        {"operator": "AND", "conditions": ["n"]},
        compare(1, "==", 1),
        compare("n", "~", 1),
        compare("n", "in", 1),
        compare("n", ">", "soon"),
        compare("n", ">", {}),
    ],
)
def test_a_malformed_filter_is_refused_even_by_an_empty_store(store, filters):
    with pytest.raises(FilterError):
        store.filter_documents(filters)
    with pytest.raises(FilterError):
        retrieve(store, filters)


NUMBERS = [None, -1, 0, 1, 1.0, 2.5, 7, 2**70, True, False, math.inf, math.nan]
DATES = [
    None,
    "2024-03-01",
    "2024-03-01T00:00:00",
    "2024-03-01 00:00:00Z",
    "2024-02-29T23:00:00-01:00",
    "2024-03-02T09:00:00+14:00",
    "2024-03-05",
    "2023-12-31T12:00:00",
    "2025-01-01",
    "0001-01-02",
    "9999-12-30",
    "20230301",
    "12 May 2025",
    datetime(2024, 3, 1),
    datetime(2024, 3, 1, tzinfo=UTC),
    datetime(2022, 1, 1),
    datetime(2026, 1, 1, tzinfo=UTC),
]
OTHERS = ["", "a", "3", "2024-13-45", "2024-02-29T24:00", b"a", [], ["a"], [1, None], {}, {"n": 1}]
ANYTHING = [*NUMBERS, *DATES, *OTHERS, date(2024, 3, 1), date(2020, 1, 1)]
ORDERED = {"n": NUMBERS, "meta.n": NUMBERS, "meta.in.n": NUMBERS, "meta.day": DATES}
ORDERED |= {"meta.in.day": DATES, "score": NUMBERS}
UNORDERED = ["meta.any", "meta.any.n", "meta.$x", "meta.absent", "in.n", "id", "content", "meta"]


def random_meta(rng):
    def some(fields):
        return {key: value for key, value in fields.items() if rng.random() < 0.75}

    inner = some({"n": rng.choice(NUMBERS), "day": rng.choice(DATES)})
    meta = {
        "n": rng.choice(NUMBERS),
        "day": rng.choice(DATES),
        "in": rng.choice([inner, inner, [inner], None]),
        "any": rng.choice(ANYTHING),
        "$x": rng.choice(ANYTHING),
    }
    return some(meta | ({"in.n": rng.choice(NUMBERS)} if rng.random() < 0.2 else {}))


def random_filter(rng, depth=0):
    if depth < 3 and rng.random() < 0.4:
        conditions = [random_filter(rng, depth + 1) for _ in range(rng.choice([0, 1, 1, 2, 2, 3]))]
        return {"operator": rng.choice(["AND", "OR", "NOT"]), "conditions": conditions}
    operator = rng.choice(["==", "!=", "in", "not in", ">", ">=", "<", "<="])
    field = rng.choice([*ORDERED, *([] if operator[0] in "<>" else UNORDERED)])
    values = ORDERED.get(field, ANYTHING)
    value = rng.sample(values, rng.randrange(4)) if "in" in operator else rng.choice(values)
    return compare(field, operator, value)


@pytest.mark.parametrize("seed", range(3))
def test_filters_agree_with_haystacks_own(store, db, seed):
    rng = random.Random(seed)
    documents = ranked([random_meta(rng) for _ in range(80)])
    store.write_documents(documents[:60])
    for plain in documents[60:]:
        db["default"].add(int(plain.id), plain.sparse_embedding, metadata=plain.meta)
    sizes = set()
    for _ in range(300):
        filters = random_filter(rng)
        expected = [x.id for x in documents if document_matches_filter(filters, x)]
        assert ids(store.filter_documents(filters)) == expected, filters
        assert ids(retrieve(store, filters, top_k=3)) == expected[:3], filters
        sizes.add(len(expected))
    assert len(sizes) > 30


@pytest.mark.parametrize("stored", [1, True, "a", "2024-03-01", datetime(2024, 3, 1)])
@pytest.mark.parametrize("value", [0, "2000-01-01", datetime(2030, 1, 1)])
def test_ordering_unlike_kinds_fails_as_in_haystack(store, stored, value):
    def outcome(call):
        try:
            return bool(call())
        except FilterError:
            return "refused"

    document, filters = Document(meta={"f": stored}), compare("meta.f", ">", value)
    store.write_documents([document])
    expected = outcome(lambda: document_matches_filter(filters, document))
    assert outcome(lambda: store.filter_documents(filters)) == expected


def test_a_filter_may_nest_deeper_than_swdbs(store):
    store.write_documents(ranked([{"n": 1}, {"n": 2}]))
    filters = compare("n", "==", 1)
    for _ in range(41):
        filters = {"operator": "NOT", "conditions": [filters]}
    assert ids(retrieve(store, filters)) == ["1"]


@pytest.mark.parametrize(
    "filters",
    [
        compare("meta.n", ">=", 97),
        compare("meta.kind", "==", "rare"),
        compare("meta.kind", "!=", "common"),
        compare("meta.in.day", ">", "2024-01-01T12:00:00Z"),
        compare("id", "in", ["97", "98", "99"]),
        {"operator": "NOT", "conditions": [compare("meta.in.day", "<", "2024-01-01")]},
    ],
)
def test_a_filter_is_applied_inside_one_search(store, monkeypatch, filters):
    common = {"kind": "common", "in": {"day": "2020-01-01"}, "tags": ["a"]}
    rare = {"kind": "rare", "in": {"day": "2024-06-01"}}
    store.write_documents(ranked([{"n": n} | (rare if n >= 97 else common) for n in range(100)]))
    retriever, searches, search = SwdbSparseEmbeddingRetriever(store), [], swdb.Collection.search

    def counted(*arguments, **options):
        searches.append(options)
        return search(*arguments, **options)

    monkeypatch.setattr(swdb.Collection, "search", counted)
    assert ids(retriever.run(QUERY, filters, top_k=2)["documents"]) == ["97", "98"]
    assert len(searches) == 1


@pytest.mark.parametrize(
    ("policy", "expected"), [(FilterPolicy.REPLACE, ["0", "1"]), ("merge", ["1"])]
)
def test_the_filter_policy_decides_what_a_runs_filters_do(store, policy, expected):
    store.write_documents(ranked([{"a": 0, "b": 1}, {"a": 1, "b": 1}, {"a": 1, "b": 0}]))
    retriever = SwdbSparseEmbeddingRetriever(
        store, filters=compare("meta.a", "==", 1), filter_policy=policy
    )
    assert ids(retriever.run(QUERY, compare("meta.b", "==", 1))["documents"]) == expected
    assert ids(retriever.run(QUERY)["documents"]) == ["1", "2"]


def test_a_pipeline_survives_being_saved_and_closed(store):
    pipeline = Pipeline()
    retriever = SwdbSparseEmbeddingRetriever(
        store, filters=compare("meta.n", ">", 0), top_k=1, recall=1.0, filter_policy="merge"
    )
    pipeline.add_component("retriever", retriever)
    store.write_documents(documents := ranked([{"n": n} for n in range(3)]))
    loaded = Pipeline.loads(pipeline.dumps(), allowed_modules=["swdb.integrations.haystack"])
    assert loaded.to_dict() == pipeline.to_dict()
    for _ in range(2):
        result = loaded.run({"query_sparse_embedding": QUERY})
        assert result["retriever"]["documents"] == [replace(documents[1], score=999.0)]
        loaded.close()


def test_async_pipelines_and_methods(store):
    writing, reading = Pipeline(), Pipeline()
    writing.add_component("writer", DocumentWriter(store))
    reading.add_component("retriever", SwdbSparseEmbeddingRetriever(store))

    async def use():
        await writing.run_async({"documents": ranked([{}, {}, {}])})
        await store.delete_documents_async(["0"])
        assert await store.count_documents_async() == 2
        assert ids(await store.filter_documents_async(compare("id", "!=", "1"))) == ["2"]
        return await reading.run_async({"query_sparse_embedding": QUERY})

    assert ids(asyncio.run(use())["retriever"]["documents"]) == ["1", "2"]


def test_a_pipeline_that_the_release_saved_still_loads(store, db):
    saved_store = {
        "type": "swdb.integrations.haystack.SwdbDocumentStore",
        "init_parameters": {"path": db.path, "collection": "default", "readonly": False},
    }
    options = {"filters": None, "top_k": 1, "recall": 0.95, "filter_policy": "replace"}
    retriever = {
        "type": "swdb.integrations.haystack.SwdbSparseEmbeddingRetriever",
        "init_parameters": {"document_store": saved_store, **options},
    }
    store.write_documents(ranked([{}, {}]))
    pipeline = Pipeline.from_dict(
        {"components": {"retriever": retriever}, "connections": []},
        allowed_modules=["swdb.integrations.haystack"],
    )
    assert ids(pipeline.run({"query_sparse_embedding": QUERY})["retriever"]["documents"]) == ["0"]
    assert pipeline.to_dict()["components"] == {"retriever": retriever}
    pipeline.close()


def test_an_async_write_outlives_another_tasks_failed_transaction(store, db):
    async def fail():
        with db.transaction():
            db["default"].add("undone")
            writing.append(asyncio.create_task(store.write_documents_async([Document(id="kept")])))
            assert await store.count_documents_async() == 0
            raise KeyError

    async def use():
        with pytest.raises(KeyError):
            await fail()
        assert await writing[0] == 1

    writing = []
    asyncio.run(use())
    assert ids(store.filter_documents()) == ["kept"]


def test_everyday_values_are_stored_and_filtered_as_in_swdb(store):
    pandas, owner = pytest.importorskip("pandas"), uuid.UUID(int=7)
    meta = {"owner": owner, "day": date(2024, 3, 1), "no": pandas.NA, "tags": np.array([1, 2])}
    store.write_documents([Document(id=owner, meta=meta), Document(id="b", meta={"tags": 1})])
    store.update_by_filter(compare("id", "==", owner), {"more": pandas.Series(["x"])})
    plain = meta | {"owner": str(owner), "no": None, "tags": [1, 2], "more": ["x"]}
    assert store.filter_documents()[0] == Document(id=str(owner), meta=plain)
    for filters in [
        compare("meta.owner", "==", owner),
        compare("meta.owner", "in", pandas.Series([owner])),
        compare("meta.owner", "!=", pandas.NA),
        compare("meta.day", "==", date(2024, 3, 1)),
        compare("meta.day", ">", date(2024, 2, 29)),
        compare("meta.tags", "==", np.array([1, 2])),
        compare("meta.tags", "!=", 1),
        {"operator": "AND", "conditions": [compare("more", "!=", x) for x in ("x", None)]},
    ]:
        assert ids(store.filter_documents(filters)) == [str(owner)], filters
    store.delete_documents([owner])
    assert ids(store.filter_documents()) == ["b"]


def test_a_store_serves_again_after_a_repair(store, db):
    store.write_documents([Document(id="kept"), Document(id="lost", content="DAMAGE")])
    with open(f"{db.path}/data.mdb", "r+b") as file:
        for found in re.finditer(b"DAMAGE", file.read()):
            file.seek(found.start())
            file.write(b"X")
    assert db.repair() == {"default": ["lost"]}
    assert ids(store.filter_documents()) == ["kept"]


@pytest.fixture
def dense_store(db):
    """Has 60 chunks of 12 sources, some of which lack one of the embeddings."""
    store, numbers = SwdbDocumentStore(db.path, dense=4), np.random.default_rng(0)
    documents = [
        Document(
            id=str(n),
            meta={"source": n % 12, "tags": ["a"] if n % 5 == 0 else ["a", "b"]},
            embedding=None if n % 7 == 0 else numbers.normal(size=4).astype(np.float32).tolist(),
            sparse_embedding=None if n % 4 == 0 else SparseEmbedding([1], [numbers.random()]),
        )
        for n in range(60)
    ]
    store.write_documents(documents)
    assert store.filter_documents() == documents
    yield store
    store.close()


DENSE = [1.0, -2.0, 0.5, 0.0]
# Each retriever, with the inputs of its run and the same query as arguments of `search`.
RETRIEVERS = [
    (SwdbSparseEmbeddingRetriever, {"query_sparse_embedding": QUERY}, {"query": QUERY}),
    (SwdbEmbeddingRetriever, {"query_embedding": DENSE}, {"dense": DENSE}),
    (
        SwdbHybridRetriever,
        {"query_embedding": DENSE, "query_sparse_embedding": QUERY},
        {"query": QUERY, "dense": DENSE},
    ),
]


@pytest.mark.parametrize(("kind", "inputs", "query"), RETRIEVERS)
def test_a_saved_retriever_finds_what_the_collection_does(dense_store, db, kind, inputs, query):
    mixing = {"alpha": 0.3} if kind is SwdbHybridRetriever else {}
    options = {"top_k": 20, "recall": 1.0, "score_threshold": 0.5, "group_size": 2} | mixing
    pipeline = Pipeline()
    pipeline.add_component("r", kind(dense_store, group_by="meta.source", **options))
    loaded = Pipeline.loads(pipeline.dumps(), allowed_modules=["swdb.integrations.haystack"])
    inputs = inputs | {"filters": compare("meta.source", "<", 9)}
    found = loaded.run(inputs)["r"]["documents"]
    assert asyncio.run(loaded.run_async(inputs))["r"]["documents"] == found
    loaded.close()
    same = {"min_score": 0.5, "group_by": "source", "group_size": 2, "recall": 1.0} | mixing
    hits = db["default"].search(k=20, where={"source": {"$lt": 9}}, **query, **same)
    whole = {document.id: document for document in dense_store.filter_documents()}
    assert found == [replace(whole[hit.id], score=hit.score) for hit in hits] != []


@pytest.mark.parametrize(("kind", "inputs", "query"), RETRIEVERS[:2])
@pytest.mark.parametrize("groups", [{}, {"group_by": "source", "group_size": 2}])
def test_hits_that_haystack_rejects_are_replaced(dense_store, db, kind, inputs, query, groups):
    retriever = kind(dense_store, top_k=5, recall=1.0, return_embedding=False, **groups)
    found = retriever.run(**inputs, filters=compare("meta.tags", "==", ["a"]))["documents"]
    hits = db["default"].search(k=5, where={"tags": {"$ne": "b"}}, recall=1.0, **query, **groups)
    assert ids(found) == ids(hits)
    assert len(found) >= 5
    assert all(x.embedding is x.sparse_embedding is None for x in found)


@pytest.mark.parametrize("meta", [{"n": 1}, {"n": None}, {"source": [1]}])
def test_an_update_keeps_the_embeddings(dense_store, meta):
    before = dense_store.filter_documents()
    assert dense_store.update_by_filter({}, meta) == 60
    assert dense_store.filter_documents() == [replace(x, meta=x.meta | meta) for x in before]
    others = dense_store.filter_documents(compare("meta.source", "!=", 1))
    assert len(others) == (60 if "source" in meta else 55)


def test_settings_are_saved_and_an_update_encodes_a_searchable_field_again(db):
    settings = {"encoder": "bm25:english", "searchable": ["title"], "dense": 2, "metric": "dot"}
    build = swdb.BuildParams(buffer_rows=7)
    saved = SwdbDocumentStore(db.path, build=build, **settings).to_dict()
    db.drop("default")
    store = SwdbDocumentStore.from_dict(json.loads(json.dumps(saved)))
    assert db["default"].settings | settings | {"build": build} == db["default"].settings
    store.write_documents([Document(id="a", content="sea"), Document(id="b", embedding=[1, 0])])
    store.update_by_filter(compare("id", "==", "a"), {"title": "Tides"})
    retriever = SwdbHybridRetriever(store, alpha=0.25, fusion="rrf")
    found = retriever.run(query="tide", query_embedding=[1.0, 1.0])["documents"]
    assert {x.id: x.score for x in found} == pytest.approx({"a": 1.5 / 61, "b": 0.5 / 61})
    store.close()


def test_an_embedding_that_the_release_kept_in_the_metadata_comes_back(db):
    parts = [None, np.array([0.1, 0.2]).tobytes(), None, None]
    notes = {"_haystack": {"tangled": [], "dates": [], "parts": [parts]}}
    db.collection().add("a", metadata=notes)
    db["default"].alter(dense=2)
    store = SwdbDocumentStore(db.path)
    assert store.filter_documents() == [Document(id="a", embedding=[0.1, 0.2])]
    store.write_documents(store.filter_documents(), DuplicatePolicy.OVERWRITE)
    assert "parts" not in db["default"]["a"].metadata["_haystack"]
    assert ids(SwdbEmbeddingRetriever(store).run([1.0, 1.0])["documents"]) == ["a"]
    store.close()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.write_documents([Document(), Document(id="b", embedding=[1])]), "'b'.*has 1"),
        (lambda x: SwdbEmbeddingRetriever(x).run(None), "not None"),
        (lambda x: SwdbEmbeddingRetriever(x).run([1.0]), "has 1 value"),
        (lambda x: SwdbEmbeddingRetriever(x, group_by="content"), "field of meta"),
        (lambda x: SwdbEmbeddingRetriever(x, group_size=2), "needs group_by"),
        (lambda x: SwdbEmbeddingRetriever(x, score_threshold="high"), "must be a number"),
        (lambda x: SwdbHybridRetriever(x, alpha=2), "alpha"),
        (lambda x: SwdbHybridRetriever(x, fusion="sum"), "fusion"),
        (lambda x: SwdbHybridRetriever(x).run(DENSE), "either"),
        (lambda x: SwdbEmbeddingRetriever(SwdbDocumentStore(x._path, "b")).run(DENSE), "dense=384"),
    ],
)
def test_bad_dense_input_is_refused(dense_store, call, message):
    with pytest.raises(swdb.InputError, match=message):
        call(dense_store)
    assert dense_store.count_documents() == 60


def test_a_readonly_store_stays_so_when_saved(db):
    db.collection("notes").add("a")
    saved = SwdbDocumentStore(db.path, "notes", readonly=True).to_dict()
    store = SwdbDocumentStore.from_dict(saved)
    assert store.count_documents() == 1
    with pytest.raises(swdb.ReadOnlyError):
        store.delete_all_documents()


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.delitem(sys.modules, "swdb.integrations.haystack")
    monkeypatch.setitem(sys.modules, "haystack", None)
    with pytest.raises(swdb.InputError, match=r"pip install '\.\[haystack\]'"):
        importlib.import_module("swdb.integrations.haystack")


def test_the_repr_names_the_collection(store, db):
    assert repr(store) == f"SwdbDocumentStore({db.path!r}, 'default', readonly=False)"
