import asyncio
import importlib
import sys
import uuid

import numpy as np
import pytest

import swdb

pytest.importorskip("langchain_tests")

from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding, Embeddings
from langchain_core.indexing import InMemoryRecordManager, index
from langchain_tests import integration_tests as suites

from swdb.integrations.langchain import SwdbVectorStore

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
    @pytest.fixture(params=[None, "bm25:english"], ids=["dense", "hybrid"])
    def vectorstore(self, db, request):
        collection = db.collection(dense=6, encoder=request.param)
        return SwdbVectorStore(collection, embedding=self.get_embeddings())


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
        (lambda store: store.from_texts(["x"], "a model's name"), "LangChain's Embeddings"),
        (lambda store: store.similarity_search_by_vector([1.0]), "no dense vectors"),
        (lambda store: store.max_marginal_relevance_search("x", -1), "at least 0"),
        (lambda store: store.max_marginal_relevance_search("x", lambda_mult=2), "from 0 to 1"),
        (lambda store: store.max_marginal_relevance_search("x", fetchk=2), "not an option"),
        (lambda store: SwdbVectorStore("notes.swdb"), "must be a swdb.Collection"),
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


class Compass(Embeddings):
    """Points a text in the direction of its last word, which is an angle in degrees."""

    def embed_query(self, text):
        angle = np.radians(float(text.split()[-1]))
        return [2 * np.cos(angle), 2 * np.sin(angle)]

    def embed_documents(self, texts):
        return list(map(self.embed_query, texts))


def compass_store(db, **settings):
    texts, collection = ["wave 10", "wave 12", "tide -40", "tide 180"], db.collection(**settings)
    metadatas = [{"word": text.split()[0]} for text in texts]
    return SwdbVectorStore.from_texts(
        texts, Compass(), metadatas, ids=list("abcd"), collection=collection
    )


def test_a_store_with_an_embedding_and_an_encoder_searches_by_both(db):
    store = compass_store(db, dense=2, encoder="bm25:english")
    assert ids(store.similarity_search("tide 0", alpha=1)) == list("abcd")
    assert ids(store.similarity_search("tide 0", alpha=0.6)) == list("cabd")
    assert ids(store.similarity_search("tide 0", alpha=1, group_by="word", offset=1)) == ["c"]
    assert ids(store.similarity_search_by_vector([-1, 0], 2, filter={"word": "wave"})) == ["b", "a"]
    assert store.as_retriever().tags == ["SwdbVectorStore", "Compass"]
    with pytest.raises(swdb.InputError, match=r"'e'.*NaN"):
        store.add_texts(["wave 5", "wave nan"], ids=["a", "e"])
    assert store.get_by_ids(["a", "e"])[0].page_content == "wave 10"


@pytest.mark.parametrize(
    ("settings", "options", "expected"),
    [
        ({}, {}, [1, 0]),
        ({"metric": "dot"}, {}, [0.9, 0.1]),
        ({"encoder": "bm25:english"}, {"alpha": 0.75}, [1, 0]),
        ({"encoder": "bm25:english"}, {"fusion": "rrf"}, [1, 0.5 * 61 / 63]),
    ],
)
def test_relevance_is_from_0_to_1_in_every_kind_of_search(db, settings, options, expected):
    store = compass_store(db, dense=2, **settings)
    store.add_texts(["moon 0"], ids=["a"])
    store.delete(["b"])
    found = store.similarity_search_with_relevance_scores("moon 0", **options)
    assert [found[0][1], found[-1][1]] == pytest.approx(expected, abs=1e-6)
    assert asyncio.run(store.asimilarity_search_with_relevance_scores("moon 0", **options)) == found


def test_marginal_relevance_passes_over_a_near_copy(db):
    store = compass_store(db, dense=2, encoder="bm25:english")
    db["default"].add("no dense", texts="0")
    retriever = store.as_retriever(search_type="mmr", search_kwargs={"k": 2, "lambda_mult": 0.6})
    assert ids(retriever.invoke("0")) == ids(asyncio.run(retriever.ainvoke("0"))) == ["a", "c"]
    assert ids(retriever.invoke("0", lambda_mult=1)) == ["a", "b"]
    assert ids(retriever.invoke("0", filter={"word": "tide"})) == ["c", "d"]
    assert len(retriever.invoke("0", k=9, fetch_k=2)) == 5
    assert ids(store.max_marginal_relevance_search_by_vector([1, 0], 2, fetch_k=3)) == ["a", "c"]
    assert ids(store.max_marginal_relevance_search_by_vector([1, 0], 2, fetch_k=2)) == ["a", "b"]


def test_marginal_relevance_compares_sparse_vectors_without_an_embedding(records):
    store = SwdbVectorStore(records)
    store.add_texts(["tide moon", "tide moon", "tide sun wind", "sea"], ids=list("abcd"))
    assert ids(store.similarity_search("tide", 2)) == ["a", "b"]
    assert ids(store.max_marginal_relevance_search("tide", 2)) == ["a", "c"]
    assert store.max_marginal_relevance_search("") == []


def test_a_temporary_store_takes_its_size_from_the_embedding():
    store = SwdbVectorStore.from_texts(["tide", "wave"], DeterministicFakeEmbedding(size=3))
    assert [x.page_content for x in store.similarity_search("wave")] == ["wave", "tide"]


def test_a_collection_that_does_not_fit_the_store_is_refused(db):
    with pytest.raises(swdb.InputError, match="has no dense vectors"):
        SwdbVectorStore(db.collection("sparse", encoder="bm25"), embedding=Compass())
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
