"""Turns texts into vectors, for a collection that has an encoder."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Final

from swdb.errors import InputError, brief
from swdb.extras import importing

BM25: Final = "bm25"
_LONGEST_NAME: Final = 4096


def check_name(name: object) -> str:
    """A model's folder is stored as an absolute path, so that it is found from anywhere."""
    text = os.fspath(name) if isinstance(name, os.PathLike) else name
    if not isinstance(text, str) or not 0 < len(text) <= _LONGEST_NAME or not text.isprintable():
        raise InputError(f"encoder must be 'bm25', or a model's name or folder, not {brief(name)}")
    if text.lower() == BM25:
        return BM25
    return os.path.abspath(text) if os.path.isdir(text) else str.__str__(text)


def encode(
    name: str | None, texts: Sequence[str], term_kind: str | None, *, queries: bool
) -> list[dict[Any, float]]:
    """The encoders are imported on first use, as a model's library takes seconds."""
    if name is None:
        raise InputError(
            f"{brief(texts[0])} is a text, but the collection has no encoder; pass a vector, "
            "or make a collection with encoder='bm25'"
        )
    if name == BM25:
        with importing:
            from swdb.encoders import bm25

        return list(map(bm25.query_vector if queries else bm25.document_vector, texts))
    with importing:
        from swdb.encoders import models

    return models.load(name).encode(texts, queries=queries, as_ints=term_kind == "int")
