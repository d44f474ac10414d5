"""Texts that are longer than a model's window."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from swdb.encoders import windows

pytestmark = pytest.mark.filterwarnings("ignore")

WORDS = [f"w{i}" for i in range(60)]


@given(st.text("ab ,\n潮", max_size=300), st.integers(1, 40))
def test_windows_fit_and_leave_nothing_out(text, room):
    found = list(windows.split(text, len, room))
    assert "".join(window.text for window in found) == text
    assert all(window.tokens == len(window.text) <= room for window in found)
    assert (len(found) == 1) == (len(text) <= room)


@given(st.lists(st.text("ab-", min_size=1, max_size=30), max_size=80), st.integers(1, 20))
def test_no_word_is_cut_in_two(words, room):
    found = windows.split(" ".join(words), lambda text: len(text.split()), room)
    assert [word for window in found for word in window.text.split()] == words


def test_a_huge_text_is_never_tokenized_at_once():
    lengths = []
    found = list(windows.split("tide " * 200_000, lambda x: lengths.append(len(x)) or len(x), 500))
    assert sum(window.tokens for window in found) == 1_000_000
    assert max(lengths) <= 100_000


def split_into(text, room):
    return [x.text for x in windows.split(text, lambda text: len(text.split()), room)]


def dense(vector, size):
    return [vector.get(term, 0.0) for term in range(size)]


@pytest.mark.parametrize("pooling", ["max", "sum"])
def test_windows_are_pooled_as_the_model_pools(db, library, make_bert, tmp_path, pooling):
    model = library.SparseEncoder(str(make_bert(WORDS, window=16)), prompts={"query": "w0 w1 "})
    model[1].pooling_strategy = pooling
    model.save(str(tmp_path / "model"))
    docs, text, fits = db.collection(encoder=tmp_path / "model"), " ".join(WORDS), "w5 " * 14
    docs.add("ints", {0: 1.0})
    docs.add(["short", "long", "fits"], texts=["w3", text, fits])
    for vector, encode, pieces in (
        (docs["short"].vector, model.encode_document, ["w3"]),
        (docs["fits"].vector, model.encode_document, [fits]),
        (docs["long"].vector, model.encode_document, split_into(text, 14)),
        (docs.encode([text])[0], model.encode_query, split_into(text, 12)),
        (docs.encode([fits])[0], model.encode_query, split_into(fits, 12)),
    ):
        rows = encode(pieces).to_dense()
        expected = rows.amax(0) if pooling == "max" else rows.sum(0)
        assert dense(vector, len(expected)) == pytest.approx(expected.tolist(), abs=1e-3)


def test_each_route_of_a_model_has_its_own_window(db, library, make_bert, tmp_path):
    from sentence_transformers.sparse_encoder import modules

    splade = library.SparseEncoder(str(make_bert(WORDS, window=16)))
    tokenizer = type(splade.tokenizer).from_pretrained(make_bert(WORDS), model_max_length=5)
    splade[1].pooling_strategy = "sum"
    router = modules.Router.for_query_document(
        [modules.SparseStaticEmbedding(tokenizer)], [*splade]
    )
    library.SparseEncoder(modules=[router]).save(str(tmp_path / "model"))
    docs = db.collection(encoder=tmp_path / "model")
    assert docs.encode([" ".join(WORDS * 2)]) == [dict.fromkeys(WORDS, 1.0)]
    docs.add(1, texts="w5 " * 14)
    (expected,) = splade.decode(splade.encode_document(["w5 " * 14]))
    assert docs[1].vector == pytest.approx(dict(expected), abs=1e-3)


def test_an_autoencoder_averages_windows_and_keeps_its_size(db, library, make_bert, tmp_path):
    model = library.SparseEncoder(str(make_bert(WORDS, kind="BertModel")), max_active_dims=6)
    model[0].document_length = 12
    model.save(str(tmp_path / "model"))
    docs, text = db.collection(encoder=tmp_path / "model"), " ".join(WORDS)
    docs.add(1, texts=text)
    pieces = split_into(text, 10)
    rows = model.encode_document(pieces).to_dense()
    mean = sum(row * len(x.split()) / len(WORDS) for row, x in zip(rows, pieces, strict=True))
    weights, terms = mean.topk(6)
    expected = dict(zip(terms.tolist(), weights.tolist(), strict=True))
    assert docs[1].vector == pytest.approx(expected, abs=1e-3)
