import pickle

import pytest

import swdb

pd = pytest.importorskip("pandas")
pt = pytest.importorskip("pyterrier")
SwdbIndex = pytest.importorskip("swdb.integrations.pyterrier").SwdbIndex

DOCUMENTS = [
    {"docno": "d1", "title": "Tides", "text": "The moon pulls the sea."},
    {"docno": "d2", "title": "Waves", "text": "The wind pushes the sea, and the sea moves."},
    {"docno": 3, "title": "Moon", "text": "It is far."},
]
TOPICS = pd.DataFrame({"qid": ["1", "2", "3"], "query": ["tide?", "sea", "nothing"]})


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    path = tmp_path_factory.mktemp("pyterrier") / "db"
    return SwdbIndex(path, encoder="bm25", searchable=["title"]).index(iter(DOCUMENTS))


def test_a_retriever_works_in_an_experiment_without_java(index):
    qrels = pd.DataFrame({"qid": ["1", "2", "3"], "docno": ["d1", "d1", "3"], "label": 1})
    systems = [index.retriever(), index.retriever() % 1]
    table = pt.Experiment(systems, TOPICS, qrels, ["recip_rank"], validate="error")
    assert table["recip_rank"].tolist() == pytest.approx([1.5 / 3, 1 / 3])
    assert not pt.java.started()


def test_results_keep_the_columns_of_the_queries_and_rank_from_zero(index):
    results = pickle.loads(pickle.dumps(index.retriever()))(TOPICS.set_axis([5, 5, 0]))
    assert results.drop(columns="score").to_numpy().tolist() == [
        ["1", "tide?", "d1", 0],
        ["2", "sea", "d2", 0],
        ["2", "sea", "d1", 1],
    ]
    assert index.retriever()(TOPICS[2:]).dtypes.equals(results.dtypes)


def test_pyterrier_can_inspect_and_compile_a_retriever(index):
    inputs = pt.inspect.transformer_inputs(index.retriever())
    assert list(map(sorted, inputs)) == [["qid", "query"], ["qid", "query_toks"]]
    assert (index.retriever() % 1).compile().get_parameter("k") == 1


def test_a_reranker_can_get_the_texts(index):
    results = (index.retriever() >> pt.text.get_text(index)).search("far")
    assert results[["docno", "text", "title"]].to_numpy().tolist() == [["3", "It is far.", "Moon"]]


def test_weights_come_from_the_pipeline_and_a_second_indexing_replaces(tmp_path):
    index = SwdbIndex(tmp_path / "db", "weights")
    (pt.apply.toks(lambda document: {document["title"]: 2.0}) >> index).index(DOCUMENTS[:2])
    search = pt.apply.query_toks(lambda query: {"Waves": 1.5}) >> index.retriever()
    assert search.search("ignored")[["docno", "score"]].to_numpy().tolist() == [["d2", 3.0]]
    index.index(pd.DataFrame([{"docno": "d2", "toks": {"Waves": 4.0}}]))
    assert search.search("ignored")["score"].tolist() == [6.0]


@pytest.mark.parametrize(
    ("document", "settings", "cause"),
    [
        ({"id": "a", "text": "sea"}, {}, r"with a 'docno', but one is \['id', 'text'\]"),
        ({"docno": "a", "text": "sea"}, {}, "has no encoder"),
        ({"docno": "a", "body": "sea"}, {"encoder": "bm25"}, "searchable="),
    ],
)
def test_documents_that_nothing_would_find_are_refused(tmp_path, document, settings, cause):
    index = SwdbIndex(tmp_path / "db", **settings)
    with pytest.raises(swdb.InputError, match=cause):
        index.index([document])
    with pytest.raises(swdb.NotFoundError):
        index.retriever().search("sea")
