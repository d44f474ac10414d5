"""Which encoders a collection accepts: those that are repeatable, and that have not changed."""

import shutil

import numpy as np
import pytest

import swdb
from swdb.encoders import _bm25, bm25, models
from swdb.encoders.fingerprints import distance, heaviest, sample_of
from swdb.storage import keys

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("restart")]

WORDS = [f"w{i}" for i in range(200)]


def key_of(docs):
    return keys.collection(docs._collection.number) + keys.ENCODER


def fingerprint_of(docs):
    with docs._store.read() as reader:
        return reader.get(key_of(docs))


def forget_fingerprint(docs):
    """Leaves the collection as the first format stored it."""
    docs._store.write(lambda writer: writer.delete(key_of(docs)))


@pytest.fixture
def folder(make_bert):
    return make_bert(WORDS)


@pytest.fixture
def docs(db, folder):
    docs = db.collection(encoder=folder)
    docs.add([1, 2], texts=["w1 w2", "w3"])
    return docs


@pytest.fixture
def replace_model(make_bert, folder, restart):
    def replace():
        other = make_bert(WORDS, seed=1)
        shutil.rmtree(folder)
        shutil.move(other, folder)
        restart()

    return replace


@pytest.mark.parametrize("kind", ["bare", "dense", "headless", "dropout"])
def test_a_model_that_is_not_repeatable_is_refused(db, library, make_bert, kind, monkeypatch):
    import torch

    architecture = "BertForMaskedLM" if kind == "dropout" else "BertModel"
    folder = make_bert(WORDS, kind=architecture, width=64)
    if kind == "dense":
        library.SentenceTransformer(str(folder)).save(str(folder := folder / "dense"))
    elif kind == "headless":
        config = folder / "config.json"
        config.write_text(config.read_text().replace("BertModel", "BertForMaskedLM"))
    elif kind == "dropout":
        monkeypatch.setattr(torch.nn.Dropout, "forward", lambda _, x: torch.dropout(x, 0.1, True))
    docs = db.collection(encoder=folder)
    with pytest.raises(swdb.InputError, match=r"different vectors.*nothing was written"):
        docs.add(1, texts="w1")
    with pytest.raises(swdb.InputError, match="different vectors"):
        docs.search("w1")
    assert (len(docs), fingerprint_of(docs)) == (0, None)


def test_a_changed_model_is_an_error_wherever_a_text_is_encoded(docs, replace_model):
    before = list(docs.scan())
    replace_model()
    for call in (
        lambda: docs.search("w1"),
        lambda: docs.search_batch(["w1"]),
        lambda: docs.explain("w1", 1),
        lambda: docs.add(3, texts="w1"),
        lambda: docs.update(1, text="w4"),
    ):
        with pytest.raises(swdb.InputError, match=r"has changed since.*alter"):
            call()
    assert list(docs.scan()) == before
    assert docs.search(before[0].vector)
    docs.alter(encoder=docs.settings["encoder"])
    docs.add(3, texts=before[0].text)
    assert before[0].vector != docs[1].vector == pytest.approx(docs[3].vector, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("change", ["prompt", "vocabulary", "pooling"])
def test_a_change_outside_the_weights_is_noticed(docs, library, folder, restart, change):
    model = library.SparseEncoder(str(folder))
    if change == "prompt":
        model.prompts["query"] = "w7 w8 w9 "
    elif change == "pooling":
        model[1].pooling_strategy = "sum"
    model.save(str(saved := folder / "saved"))
    shutil.copytree(saved, folder, dirs_exist_ok=True)
    if change == "vocabulary":
        file = folder / "tokenizer.json"
        file.write_text(file.read_text().replace('"w199"', '"other"'))
    restart()
    with pytest.raises(swdb.InputError, match="has changed"):
        docs.search("w1")


def test_a_model_that_was_saved_again_in_half_precision_is_the_same(docs, library, folder, restart):
    (before,) = docs.encode(["w1"])
    library.SparseEncoder(str(folder)).half().save(str(saved := folder / "saved"))
    shutil.copytree(saved, folder, dirs_exist_ok=True)
    restart()
    (after,) = docs.encode(["w1"])
    assert after != before
    assert heaviest(after, 5) == pytest.approx(heaviest(before, 5), rel=0.02)


@pytest.mark.parametrize("most_terms", [None, 8, 32, 100])
def test_rounding_may_move_terms_across_a_cut_but_another_model_differs(most_terms):
    def vector(weights):
        return heaviest(dict(enumerate(weights.tolist())), most_terms or len(weights))

    for seed in range(100):
        random = np.random.default_rng(seed)
        weights = random.uniform(1, 2, 300)
        samples = [sample_of("", False, vector(weights))]
        rounded, other = weights * random.uniform(0.997, 1.003, 300), random.permutation(weights)
        assert distance(samples, [vector(rounded)], most_terms) < models.Model.tolerance
        assert distance(samples, [vector(other)], most_terms) > 10 * models.Model.tolerance


def test_a_collection_follows_its_model_to_a_new_folder(db, docs, folder, tmp_path, restart):
    hits = docs.search("w1")
    moved = shutil.move(folder, tmp_path / "moved")
    restart()
    with pytest.raises(swdb.InputError, match="if the model has moved"):
        docs.search("w1")
    with swdb.open(db.path, readonly=True) as reading:
        assert reading.collection(encoder=moved).search("w1") == hits
    assert docs.stats()["settings"]["encoder"] == str(folder)
    db.collection(encoder=moved)
    restart()
    with swdb.open(db.path, readonly=True) as reading:
        assert reading["default"].search("w1") == hits


def test_a_folder_with_another_model_cannot_take_the_place(db, docs, folder, make_bert):
    with pytest.raises(swdb.InputError, match="was made with encoder="):
        db.collection(encoder=make_bert(WORDS, seed=1))
    assert docs.stats()["settings"]["encoder"] == str(folder)


@pytest.mark.parametrize("encoder", ["bm25", "some/model"])
@pytest.mark.parametrize(
    "write",
    [
        lambda docs: docs.add(2, texts="b"),
        lambda docs: docs.add(2, {"b": 1.0}),
        lambda docs: docs.update(1, text="b"),
    ],
    ids=["text", "vector", "update"],
)
def test_a_missing_fingerprint_is_stored_by_a_write_and_not_a_search(db, stand_in, encoder, write):
    docs = db.collection(encoder=encoder)
    docs.add(1, texts="a")
    stored = fingerprint_of(docs)
    forget_fingerprint(docs)
    with swdb.open(db.path, readonly=True) as reading:
        assert reading["default"].search("a") == docs.search("a") != []
    assert fingerprint_of(docs) is None
    write(docs)
    assert fingerprint_of(docs) == stored is not None


def test_a_fingerprint_that_was_rolled_back_is_stored_again(db):
    docs = db.collection(encoder="bm25")
    with pytest.raises(ZeroDivisionError), db.transaction():  # noqa: PT012
        docs.add(1, texts="tide")
        docs.search("tide")
        raise ZeroDivisionError
    assert fingerprint_of(docs) is None
    docs.add(1, texts="tide")
    assert fingerprint_of(docs) is not None


def test_a_write_is_refused_if_another_encoder_got_there_first(db, stand_in):
    docs, other = db.collection(encoder="some/model"), _bm25().fingerprint()
    docs.search("a")
    stand_in.on_batch = lambda _: docs._store.write(lambda x: x.put(key_of(docs), other))
    with pytest.raises(swdb.InputError, match="has changed"):
        docs.add(1, texts="a")
    assert len(docs) == 0


def test_a_known_model_is_loaded_once_and_probed_only_for_the_first_search(db, stand_in, restart):
    docs, loads, batches = db.collection(encoder="some/model"), [], []
    docs.add(1, texts="a")
    restart()
    stand_in.on_load = loads.append
    docs.search("a")
    stand_in.on_batch = batches.append
    docs.search("ab")
    docs.add(2, texts="b")
    assert (loads, batches) == (["some/model"], [["ab"], ["b"]])


def test_bm25_notices_a_changed_stemmer(db, monkeypatch):
    db.collection(encoder="bm25").add(1, texts="skies")
    stem = bm25.stem
    monkeypatch.setattr(bm25, "stem", lambda word: "ski" if word == "skies" else stem(word))
    monkeypatch.setattr(swdb.encoders, "_bm25", lambda: bm25.Bm25("bm25"))
    with pytest.raises(swdb.InputError, match="'bm25' has changed"):
        db["default"].search("skies")


def test_a_backup_and_a_repair_keep_the_fingerprint(db, docs, replace_model, tmp_path):
    db.backup(tmp_path / "copy")
    name = keys.collection(docs._collection.number) + keys.NAME
    db._store.write(lambda writer: writer.raw.put(name, b"damaged"))
    assert db.repair() == {"default": []}
    replace_model()
    with swdb.open(tmp_path / "copy") as copy:
        for database in (db, copy):
            with pytest.raises(swdb.InputError, match="has changed"):
                database["default"].search("w1")


def test_a_dropped_collection_leaves_no_fingerprint(db):
    docs = db.collection(encoder="bm25")
    docs.add(1, texts="tide")
    assert fingerprint_of(docs) is not None
    db.drop("default")
    assert fingerprint_of(docs) is None


@pytest.mark.parametrize("has_checksum", [False, True])
def test_a_damaged_fingerprint_is_found_and_repaired(db, has_checksum):
    docs = db.collection(encoder="bm25")
    docs.add(1, texts="tide")
    db._store.write(lambda x: (x if has_checksum else x.raw).put(key_of(docs), b"\x92\x01\x02"))
    assert db.check() == ["collection 'default': damage to the fingerprint of its encoder"]
    with pytest.raises(swdb.CorruptionError, match="fingerprint"):
        docs.search("tide")
    assert db.repair() == {"default": []}
    assert db["default"].search("tide")[0].id == 1
