"""Tiny models that are made here with the real libraries, and a stand-in for the libraries."""

import os
import sys
import types

import numpy as np
import pytest
import scipy.sparse as sp

from swdb.encoders import models


@pytest.fixture
def restart(monkeypatch):
    """Call it to forget the loaded models, as a new process would."""
    monkeypatch.setattr(models, "_models", {})
    return models._models.clear


@pytest.fixture(scope="session")
def library():
    os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
    return pytest.importorskip("sentence_transformers")


@pytest.fixture(scope="session")
def make_bert(library, tmp_path_factory):
    """Saves a random BERT that knows these words, and returns its folder."""
    import torch
    import transformers

    def make(words, *, kind="BertForMaskedLM", seed=0, window=512, width=8):
        folder = tmp_path_factory.mktemp("bert")
        tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *words]
        torch.manual_seed(seed)
        config = transformers.BertConfig(
            vocab_size=len(tokens),
            hidden_size=width,
            num_hidden_layers=1,
            num_attention_heads=1,
            intermediate_size=width,
            initializer_range=1.0,
            max_position_embeddings=window,
        )
        getattr(transformers, kind)(config).save_pretrained(folder)
        vocabulary = {token: i for i, token in enumerate(tokens)}
        transformers.BertTokenizer(vocab=vocabulary).save_pretrained(folder)
        return folder

    return make


@pytest.fixture
def stand_in(monkeypatch, restart):
    """Replaces the library with one whose models count the letters a and b.

    A test can set `on_load(name)` and `on_batch(texts)` to act while a thread is inside a model.
    """
    hooks = types.SimpleNamespace(on_load=lambda name: None, on_batch=lambda texts: None)

    class SparseEncoder:
        def __init__(self, name, **options):
            hooks.on_load(name)
            self.tokenizer = types.SimpleNamespace(get_vocab=lambda: {"a": 0, "b": 1})

        def encode_document(self, texts, **options):
            hooks.on_batch(texts)
            return sp.csr_array(np.float32([[x.count("a"), x.count("b")] for x in texts]))

        encode_query = encode_document

    module = types.SimpleNamespace(__version__="6.0.0", SparseEncoder=SparseEncoder)
    monkeypatch.setitem(sys.modules, "sentence_transformers", module)
    return hooks
