import asyncio
import importlib
import sys
import uuid

import numpy as np
import pytest

import swdb

pytest.importorskip("langchain_tests")

from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_core.indexing import InMemoryRecordManager, index
from langchain_tests import integration_tests as suites

from swdb.integrations.langchain import SwdbVectorStore

# Each also has an async twin. `test_writes_show_in_searches` covers the rest of what they check.
DENSE_ONLY = {
    "test_add_documents": "expects a search for 'bar' to find 'foo'",
    "test_deleting_documents": "expects a search for 'foo' to find 'bar'",
    "test_deleting_bulk_documents": "expects a search for 'foo' to find 'baz'",
    "test_add_documents_with_ids_is_idempotent": "expects a search for 'bar' to find 'foo'",
    "test_add_documents_by_id_with_mutation": "expects a search for 'new foo' to find 'bar'",
}
TEXTS = ["tide tide tide", "tide and moon", "the tide turns late at night", "a wave breaks"]


@pytest.fixture
def records(db):
    return db.collection(encoder="bm25")


@pytest.fixture
def store(records):
    years = [{"year": 2020 + n} for n in range(4)]
    return SwdbVectorStore.from_texts(TEXTS, None, years, ids=list("abcd"), collection=records)


def ids(documents):
    return [document.id for document in documents]


def test_an_empty_id_is_no_id(store):
    made = store.add_documents([Document("x", id=""), Document("y", id=""), Document("z", id="k")])
    made += store.add_texts(["w"], ids=[])
    assert [x.page_content for x in store.get_by_ids([*made, "x" * 70_000])] == list("xyzw")


def test_a_retriever_takes_langchains_own_options(store):
    assert ids(store.as_retriever().invoke("moon", verbose=True)) == ["b"]


class TestVectorStoreSuite(suites.VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, records, request):
        if reason := DENSE_ONLY.get(request.node.name.removesuffix("_async")):
            pytest.skip(f"{reason}, which shares no term with it")
        return SwdbVectorStore(records)


class TestRetrieverSuite(suites.RetrieversIntegrationTests):
    @pytest.fixture(autouse=True)
    def _keep_store(self, store):
        self.store = store

    @property
    def retriever_constructor(self):
        return lambda **options: self.store.as_retriever(search_kwargs=options)

    @property
    def retriever_query_example(self):
        return "tides"


@pytest.mark.parametrize("is_async", [False, True])
def test_writes_show_in_searches(records, is_async):
    store = SwdbVectorStore(records)

    def call(name, *arguments, **options):
        if is_async:
            return asyncio.run(getattr(store, f"a{name}")(*arguments, **options))
        return getattr(store, name)(*arguments, **options)

    given = [Document("sea foam", metadata={"id": 1}), Document("sea bar", metadata={"id": 2})]
    first, second = call("add_documents", given)
    assert ids(given) == [None, None]
    expected = [
        Document("sea bar", metadata={"id": 2}, id=second),
        Document("sea foam", metadata={"id": 1}, id=first),
    ]
    assert call("similarity_search", "sea bar") == expected

    call("add_documents", given, ids=[first, second])
    assert call("similarity_search", "sea bar") == expected

    changed = Document("new sea", metadata={"other": True}, id=first)
    call("add_documents", [changed, Document("sea salt", id="third")])
    assert call("similarity_search", "new sea", k=2) == [changed, expected[0]]
    assert call("similarity_search", "foam") == []

    call("delete", [first, second])
    assert ids(call("similarity_search", "sea")) == ["third"]


def test_scores_are_those_of_the_collection(store, records):
    found = store.similarity_search_with_score("tide", k=10)
    assert [(x.id, score) for x, score in found] == [hit[:2] for hit in records.search("tide")]
    assert len(found) == 3


def test_a_filter_applies_before_the_top_k_is_cut(store):
    assert ids(store.similarity_search("tide", k=1, filter={"year": {"$gt": 2021}})) == ["c"]
    retriever = store.as_retriever(search_kwargs={"k": 1, "filter": {"year": 2021}, "recall": 1.0})
    assert ids(retriever.invoke("tide")) == ids(asyncio.run(retriever.ainvoke("tide"))) == ["b"]


def test_relevance_keeps_the_order_and_can_be_cut(store):
    scores = [score for _, score in store.similarity_search_with_score("tide")]
    relevances = [score for _, score in store.similarity_search_with_relevance_scores("tide")]
    assert relevances == [score / (1 + score) for score in scores]
    retriever = store.as_retriever(
        search_type="similarity_score_threshold", search_kwargs={"score_threshold": relevances[1]}
    )
    assert ids(retriever.invoke("tide")) == ["a", "b"]


def test_deleting_by_filter(store, records):
    assert store.delete([])
    assert store.delete(["a", "d"], filter={"year": 2020})
    assert list(records) == ["b", "c", "d"]
    store.delete(filter={})
    assert len(records) == 0


def test_records_with_int_ids_are_read_replaced_and_deleted(records):
    records.add([7, 8], [None, {"moon": 1.0}], texts=["tide", None])
    store = SwdbVectorStore(records)
    assert store.similarity_search("moon") == [Document("", id="8")]
    assert store.get_by_ids(["7", "07"]) == [Document("tide", id="7")]
    store.add_texts(["wave"], ids=["7"])
    store.delete(["8"])
    assert [(record.id, record.text) for record in records.scan()] == [(7, "wave")]


def test_the_indexing_api_keeps_a_store_in_step(records):
    store, ledger = SwdbVectorStore(records), InMemoryRecordManager("notes")
    for texts in (TEXTS[:3], TEXTS[2:]):
        index(map(Document, texts), ledger, store, cleanup="full", key_encoder="sha256")
    assert [record.text for record in records.scan()] == TEXTS[2:]


def test_without_a_collection_the_store_is_temporary():
    store = SwdbVectorStore.from_documents([Document("tides", id="a"), Document("wave")], None)
    assert ids(store.similarity_search("tide")) == ["a"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda store: store.add_texts("tide"), "texts must be a list"),
        (lambda store: store.add_texts(["x", None]), "texts must be a list"),
        (lambda store: store.add_texts(["x", "y"], ids="ef"), "ids must be a list"),
        (lambda store: store.add_texts(["x", "y"], ids=["e"]), "1 ids, but 2 texts"),
        (lambda store: store.add_texts(["x", "y"], [{}]), "2 ids, but 1 metadata"),
        (lambda store: store.add_texts(["x", "y"], [{}, {"f": {1}}]), "of type set"),
        (lambda store: store.delete(), "needs ids or a filter"),
        (lambda store: store.delete("ab"), "ids must be a list"),
        (lambda store: store.delete(["a"], where={"year": 1}), "'where' is not an option"),
        (lambda store: store.similarity_search("x", filters={}), "'filters' is not an option"),
        (lambda store: store.similarity_search("x", filter={"f": {"$no": 1}}), "not an operator"),
        (lambda store: store.from_texts(["x"], DeterministicFakeEmbedding(size=2)), "be None"),
        (lambda store: SwdbVectorStore("notes.swdb"), "must be an swdb.Collection"),
    ],
)
def test_bad_input_changes_nothing(store, records, call, message):
    with pytest.raises(swdb.InputError, match=message):
        call(store)
    assert [record.text for record in records.scan()] == TEXTS


def test_uuids_and_pandas_columns_are_accepted(records):
    pandas, id, store = pytest.importorskip("pandas"), uuid.UUID(int=7), SwdbVectorStore(records)
    metadatas = pandas.Series([{"tags": np.array([1]), "owner": id}, None])
    given = pandas.Series([id, pandas.NA])
    named, made_up = store.add_texts(pandas.Series(["tide", "wave"]), metadatas, ids=given)
    assert named == str(id)
    expected = [Document("tide", id=named, metadata={"tags": [1], "owner": named})]
    assert store.get_by_ids([id]) == expected
    assert store.similarity_search("tide wave", filter={"owner": id}) == expected
    store.delete([id])
    assert list(records) == [made_up]


def test_an_async_write_outlives_another_tasks_failed_transaction(db, records):
    async def fail():
        with db.transaction():
            store.add_texts(["tide"], ids=["undone"])
            writing.append(asyncio.create_task(store.aadd_texts(["tide"], ids=["kept"])))
            assert await store.asimilarity_search("tide") == []
            raise KeyError

    async def use():
        with pytest.raises(KeyError):
            await fail()
        assert await writing[0] == ["kept"]

    store, writing = SwdbVectorStore(records), []
    asyncio.run(use())
    assert list(records) == ["kept"]


def test_a_collection_without_an_encoder_is_refused(db):
    with pytest.raises(swdb.InputError, match="has no encoder"):
        SwdbVectorStore(db.collection())


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.delitem(sys.modules, "swdb.integrations.langchain")
    for name in ("langchain_core", "langchain_core.documents"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(swdb.InputError, match=r"pip install '\.\[langchain\]'"):
        importlib.import_module("swdb.integrations.langchain")


def test_the_repr_names_the_collection(store, db):
    assert f"'default' in {db.path!r}" in repr(store)
