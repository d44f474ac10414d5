"""A sparse model of sentence-transformers, loaded once in a process."""

from __future__ import annotations

import os
import threading
from collections.abc import Sequence
from typing import Any, Final

from swdb.errors import InputError, brief
from swdb.extras import require
from swdb.vectors import to_batch

_models: Final[dict[str, Model]] = {}
# Also held while encoding, since a tokenizer is not safe to share between threads.
_lock = threading.RLock()


def load(name: str) -> Model:
    with _lock:
        if name not in _models:
            _models[name] = Model(name)
        return _models[name]


class Model:
    def __init__(self, name: str) -> None:
        library = require("sentence_transformers", "models", f"the encoder {name!r}")
        # Earlier versions run whatever code a model's folder names.
        if int(library.__version__.partition(".")[0]) < 6:
            raise InputError("an encoder needs sentence-transformers 6 or later; upgrade it")
        self._name = name
        try:
            self._model = library.SparseEncoder(name, trust_remote_code=False)
            self._tokens = _tokens_of(self._model)
        except Exception as error:
            raise InputError(f"cannot load the encoder {name!r}: {_cause(error)}") from error

    def encode(
        self, texts: Sequence[str], *, queries: bool, as_ints: bool
    ) -> list[dict[Any, float]]:
        """Terms are the model's tokens, unless it has other dimensions or ints are asked for."""
        side = self._model.encode_query if queries else self._model.encode_document
        # A tokenizer refuses lone surrogates.
        given = [text.encode(errors="replace").decode() for text in texts]
        try:
            with _lock:
                matrix = side(given, convert_to_sparse_tensor=True, show_progress_bar=False)
        except Exception as error:
            raise InputError(f"the encoder {self._name!r} failed: {_cause(error)}") from error
        vectors = to_batch(matrix, lambda row: f"the vector of {brief(texts[row])}").dicts()
        if as_ints or len(self._tokens) != matrix.shape[1]:
            return vectors
        return [{self._tokens[i]: x for i, x in vector.items()} for vector in vectors]


def _tokens_of(model: Any) -> list[str]:
    """By dimension, if each has a token of its own."""
    vocabulary: dict[str, int] = model.tokenizer.get_vocab()
    if sorted(vocabulary.values()) != list(range(len(vocabulary))):
        return []
    return sorted(vocabulary, key=vocabulary.__getitem__)


def _cause(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:300] or type(error).__name__


def _after_fork() -> None:
    global _lock
    _lock = threading.RLock()


os.register_at_fork(after_in_child=_after_fork)
