"""A dense model of the real library, which is tiny and is made here."""

import shutil
import sys

import numpy as np
import pytest

import swdb
from swdb.writing.texts import encode_dense_queries

pytestmark = pytest.mark.filterwarnings("ignore")

WORDS = ["moon", "tide", "wave", "ask", "tell"]
PROMPTS = {"query": "ask ", "document": "tell "}


@pytest.fixture(scope="module")
def make_model(library, make_bert, tmp_path_factory):
    def make(**options):
        base = str(make_bert(WORDS, kind="BertModel", window=16, **options))
        model = library.SentenceTransformer(base, prompts=PROMPTS)
        model.append(library.sentence_transformer.modules.Normalize())
        model.save(str(folder := tmp_path_factory.mktemp("dense")), create_model_card=False)
        return folder, model

    return make


@pytest.fixture(scope="module")
def made(make_model):
    return make_model()


def close(found, expected):
    return np.allclose(found, expected, atol=1e-5)


def query(collection, text):
    return encode_dense_queries(collection._store, collection._collection, [text])


def test_records_and_queries_are_encoded_with_their_own_prompts(db, made, caplog):
    (folder, model), own = made, np.arange(8)
    docs = db.collection(dense=folder, searchable=["title"])
    metadata, texts = [{"title": "wave"}, None, None, None], ["moon", "tide", " ", None]
    docs.add(range(4), metadata=metadata, texts=texts, dense=[None, own, None, None])
    docs.add(4, texts="moon")
    assert close([docs[0].dense, docs[4].dense], model.encode_document(["wave\nmoon", "moon"]))
    assert close(docs[1].dense, own)
    assert docs[2].dense is docs[3].dense is None
    assert close(query(docs, "moon"), model.encode_query(["moon"]))
    assert not close(query(docs, "moon"), docs[4].dense)
    assert not [x for x in caplog.records if x.name == "swdb"]


def test_an_update_encodes_again_what_it_was_not_given(db, made):
    folder, model = made
    docs = db.collection(dense=folder, encoder="bm25:none", searchable=["title"])
    docs.add(range(5), texts=["moon"] * 5, metadata=[{"title": "ask"}] * 5)
    docs.update(0, text="tide", vector={"own": 1})
    docs.update(1, metadata={"title": "wave"})
    docs.update(2, metadata={"year": 1}, text=None)
    docs.update(3, text="tide", dense=None)
    docs.update(4, metadata=None, text=None)
    expected = model.encode_document(["ask\ntide", "wave\nmoon", "ask\nmoon"])
    assert close([docs[id].dense for id in range(3)], expected)
    assert docs[3].dense is docs[4].dense is None
    terms = [{"own"}, {"wave", "moon"}, {"ask", "moon"}, {"ask", "tide"}, set()]
    assert [set(record.vector) for record in docs.scan()] == terms


def test_the_end_of_a_long_text_counts_as_much_as_its_start(db, made):
    folder, model = made
    halves = [" ".join([word] * 10) for word in ("moon", "tide")]
    docs = db.collection(dense=folder)
    docs.add(0, texts=" ".join(halves))
    mean = model.encode_document(halves).sum(axis=0)
    assert close(docs[0].dense, mean / np.linalg.norm(mean))


def test_only_texts_need_the_model(db, made, restart, monkeypatch):
    settings = db.collection(dense=made[0]).settings
    restart()
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    docs = db.collection(**settings)
    docs.add(0, texts="moon", dense=np.ones(8))
    docs.update(0, metadata={"a": 1})
    assert close(docs[0].dense, np.ones(8))
    for call in (lambda: docs.add(1, texts="moon"), lambda: db.collection("new", **settings)):
        with pytest.raises(swdb.InputError, match=r"dense model .* '\.\[models\]'"):
            call()
    assert db.collections() == ["default"]


def test_a_changed_model_is_refused_and_a_moved_one_is_followed(
    db, made, make_model, restart, tmp_path
):
    folder = shutil.copytree(made[0], tmp_path / "model")
    db.collection(dense=folder).add(0, texts="moon")
    db.collection("empty", dense=folder)
    moved = folder.rename(tmp_path / "moved")
    # A collection without a fingerprint still knows the size.
    for name, changes in [("default", {"seed": 1}), ("empty", {"width": 4})]:
        shutil.copytree(make_model(**changes)[0], folder, dirs_exist_ok=True)
        restart()
        with pytest.raises(swdb.InputError, match=r"dense model .* has changed.* dense="):
            db[name].add(1, texts="moon")
    with pytest.raises(swdb.InputError, match="has changed"):
        query(db["default"], "moon")
    docs = db.collection(dense=moved)
    docs.add(1, texts="moon")
    assert close(docs[1].dense, docs[0].dense)
    assert docs.settings["dense"] == str(moved)
    for other in (folder, 8):
        with pytest.raises(swdb.InputError, match="was made with dense="):
            db.collection(dense=other)


def test_a_model_without_a_window_reads_the_whole_text(db, library, made, tmp_path):
    static = library.sentence_transformer.modules.StaticEmbedding(
        made[1].tokenizer, embedding_dim=4
    )
    model = library.SentenceTransformer(modules=[static])
    model.save(str(tmp_path / "static"), create_model_card=False)
    docs = db.collection(dense=tmp_path / "static")
    docs.add(0, texts=(text := "moon " * 50 + "tide"))
    assert close(docs[0].dense, model.encode(text))


def test_update_many_encodes_the_records_whose_searchable_field_changes(db, made):
    (folder, model), own = made, np.arange(8)
    docs = db.collection(dense=folder, searchable=["title"])
    titles = [{"title": "wave"}, {"title": "tide"}, {"title": "wave"}]
    docs.add(range(3), metadata=titles, texts=["moon", None, None], dense=[None, own, None])
    docs.update_many([0, 1], metadata={"title": "tide"})
    docs.update_many([2], metadata={"title": None})
    assert close([docs[0].dense, docs[1].dense], [model.encode_document("tide\nmoon"), own])
    assert docs[2].dense is None


def test_alter_makes_dense_vectors_from_the_texts_and_can_give_them_up(db, made, make_model):
    docs = db.collection(encoder="bm25:english")
    docs.add(range(2), texts=["moon", None], metadata=[{"title": "wave"}, None])
    for folder, model in (made, other := make_model(seed=1)):
        docs.alter(dense=folder)
        assert close(docs[0].dense, model.encode_document("moon"))
    docs.alter(searchable=["title"])
    assert close(docs[0].dense, other[1].encode_document("wave\nmoon"))
    docs.update(1, dense=np.ones(8))
    with pytest.raises(swdb.InputError, match=r"record 1 has a dense vector.*no text"):
        docs.alter(dense=made[0])
    docs.delete(1)
    docs.alter(dense=None)
    assert (docs[0].dense, docs[0].vector) == (None, {"wave": 1, "moon": 1})


def test_a_shard_gets_the_same_dense_query_as_a_collection(db, made):
    pytest.importorskip("distributed")
    from swdb.integrations.dask import scoring

    (folder, model), own = made, np.arange(8)
    for encoder, sparse in [(None, None), ("bm25:none", {"moon": 1.0})]:
        docs = db.collection(str(encoder), dense=folder, encoder=encoder)
        text, vector = scoring.vectors_of(["moon", None], 1, {"dense": [None, own]}, docs)
        assert (text[0], vector[0]) == (sparse, None)
        assert close([text[1], vector[1]], [model.encode_query("moon"), own])


def test_pyterrier_indexes_texts_for_a_dense_model_alone(made, tmp_path):
    pytest.importorskip("pyterrier")
    from swdb.integrations.pyterrier import SwdbIndex

    index = SwdbIndex(tmp_path / "db", dense=made[0])
    index.index([{"docno": "a", "text": "moon"}, {"docno": "b", "text": "wave"}])
    with swdb.open(tmp_path / "db") as db:
        expected = [hit.id for hit in db["default"].search("tide")]
    assert sorted(expected) == ["a", "b"]
    assert index.retriever().search("tide")["docno"].tolist() == expected


def test_a_model_that_takes_images_reads_the_path_of_one_as_a_text(db, library, tmp_path):
    image = pytest.importorskip("PIL.Image")
    import transformers

    layers = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
    layers["num_attention_heads"] = 1
    vocabulary = {"<|startoftext|>": 0, "<|endoftext|>": 1, "a": 2}
    config = transformers.CLIPConfig(
        text_config=layers | {"vocab_size": 3, "max_position_embeddings": 512},
        vision_config=layers | {"image_size": 224, "patch_size": 112},
    )
    transformers.CLIPModel(config).save_pretrained(folder := tmp_path / "clip")
    tokenizer = transformers.CLIPTokenizer(vocabulary, [])
    transformers.CLIPProcessor(transformers.CLIPImageProcessor(), tokenizer).save_pretrained(folder)
    docs, path = db.collection(dense=folder), tmp_path / "moon.png"
    docs.add(0, texts=str(path))
    image.new("RGB", (8, 8)).save(path)
    docs.add(1, texts=str(path))
    assert close(docs[0].dense, docs[1].dense)
