"""Encoders, which turn texts into vectors: the built-in BM25, and sparse models."""

from __future__ import annotations

import os
from functools import cache
from typing import Final

from swdb.encoders import models
from swdb.encoders.encoder import Encoder
from swdb.errors import InputError, brief
from swdb.extras import importing

BM25: Final = "bm25"
_LONGEST_NAME: Final = 4096


def check_name(name: object) -> str:
    """Returns the name to store. A folder becomes an absolute path, so any process finds it."""
    text = os.fspath(name) if isinstance(name, os.PathLike) else name
    if not isinstance(text, str) or not 0 < len(text) <= _LONGEST_NAME or not text.isprintable():
        raise InputError(f"encoder must be 'bm25', or a model's name or folder, not {brief(name)}")
    if text.lower() == BM25:
        return BM25
    return os.path.abspath(text) if os.path.isdir(text) else str.__str__(text)


def load(name: str) -> Encoder:
    """Returns the process's one encoder of this name, and loads it if this is its first use."""
    return _bm25() if name == BM25 else models.load(name)


def if_loaded(name: str) -> Encoder | None:
    """Returns the encoder, unless it is a model that would have to be loaded first."""
    return _bm25() if name == BM25 else models.if_loaded(name)


@cache
def _bm25() -> Encoder:
    """BM25 is imported on first use, because compiling its patterns would slow `import swdb`."""
    with importing:
        from swdb.encoders.bm25 import Bm25

    return Bm25(BM25)
