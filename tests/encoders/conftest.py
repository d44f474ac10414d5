"""Tiny models that are made here with the real libraries."""

import os

import pytest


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
