"""The real libraries, with a tiny model that is made here."""

import json
import shutil
import sys

import numpy as np
import pytest

import swdb

pytestmark = pytest.mark.filterwarnings("ignore")

TOKENS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "moon", "tide", "wave", "##s", "ask"]
TEXTS = ["moon tides", "wave", "tide wave waves"]


@pytest.fixture(scope="module")
def folder(library, make_bert, tmp_path_factory):
    base, made = make_bert(TOKENS[5:]), tmp_path_factory.mktemp("model")
    library.SparseEncoder(str(base), prompts={"query": "ask ", "document": ""}).save(str(made))
    return made


@pytest.fixture(scope="module")
def model(folder):
    return sys.modules["sentence_transformers"].SparseEncoder(str(folder))


def expected_scores(model):
    queries, docs = model.encode_query(["moon"]), model.encode_document(TEXTS)
    assert not np.allclose(queries.to_dense(), model.encode_document(["moon"]).to_dense())
    return pytest.approx(dict(enumerate(model.similarity(queries, docs)[0].tolist())), rel=1e-4)


def test_a_model_encodes_with_its_query_and_document_sides(db, folder, model, monkeypatch):
    monkeypatch.chdir(folder.parent)
    docs = db.collection(encoder=folder.name)
    monkeypatch.chdir(folder)
    docs.add(range(3), texts=TEXTS)
    assert {hit.id: hit.score for hit in docs.search("moon")} == expected_scores(model)
    assert set(docs[0].vector) <= set(TOKENS)


def test_a_models_own_tensors_are_vectors_and_texts_follow_their_terms(db, folder, model):
    docs = db.collection(encoder=folder)
    docs.add([0, 1], model.encode_document(TEXTS[:2]))
    docs.add(2, texts=TEXTS[2])
    for query in (
        "moon",
        model.encode_query("moon"),
        model.encode_query(["moon"]),
        model.encode_query("moon", convert_to_sparse_tensor=False),
    ):
        assert {hit.id: hit.score for hit in docs.search(query)} == expected_scores(model)
    docs.upsert(range(3), model.encode_document(TEXTS, convert_to_tensor=False))
    named = db.collection("named")
    named.add(range(3), model.decode(model.encode_document(TEXTS)))
    hits = named.search(model.decode(model.encode_query("moon")))
    assert {hit.id: hit.score for hit in hits} == expected_scores(model)


def test_code_in_a_models_folder_is_never_run(db, folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "model")
    modules = json.loads((copy / "modules.json").read_text())
    modules[-1]["type"] = "custom.Pooling"
    (copy / "modules.json").write_text(json.dumps(modules))
    (copy / "custom.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    with pytest.raises(swdb.InputError, match="cannot load"):
        db.collection(encoder=copy).add(1, texts="moon")
    assert not (tmp_path / "ran").exists()


def test_a_model_is_loaded_on_first_use_and_names_its_extra(db, monkeypatch):
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    docs = db.collection(encoder="some/model")
    docs.add(1, {"moon": 1.0}, texts="moon")
    with pytest.raises(swdb.InputError, match=r"pip install '\.\[models\]'"):
        docs.search("moon")


@pytest.mark.parametrize("library", ["fastembed", "qdrant_client", "pgvector"])
def test_the_vectors_of_other_libraries_are_taken_as_they_come(db, library):
    module, given = pytest.importorskip(library), {9: 0.5, 2: 1.5}
    if library == "fastembed":
        vector = module.SparseEmbedding.from_dict(given)
    elif library == "pgvector":
        vector = module.SparseVector(given, 10)
    else:
        vector = module.models.SparseVector(indices=list(given), values=list(given.values()))
    docs = db.collection()
    docs.add(0, vector)
    docs.add([1, 2], (x for x in [vector] * 2))
    assert [record.vector for record in docs.scan()] == [given] * 3
    assert docs.search_batch([vector], 1) == [docs.search(vector, 1)] == [[(0, 2.5, None, None)]]
