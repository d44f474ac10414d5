"""Encoders, which turn texts into vectors: the built-in BM25, and sparse models.

BM25 is imported on first use, because compiling its patterns would slow `import swdb`.
"""

from __future__ import annotations

import os
from functools import cache
from typing import Final

from swdb.encoders import models, names
from swdb.encoders.encoder import Encoder
from swdb.errors import InputError, brief
from swdb.extras import importing

_LONGEST_NAME: Final = 4096


def check_name(name: object) -> str:
    """Returns the name to store. A folder becomes an absolute path, so any process finds it."""
    text = os.fspath(name) if isinstance(name, os.PathLike) else name
    if not isinstance(text, str) or not 0 < len(text) <= _LONGEST_NAME or not text.isprintable():
        raise InputError(
            f"encoder must be a BM25 such as 'bm25:english', or a model's name or folder, "
            f"not {brief(name)}"
        )
    if text.lower() == names.PLAIN_BM25:
        return names.PLAIN_BM25
    if os.path.isdir(text):
        return os.path.abspath(text)
    if names.is_bm25(text):
        parsed = names.parse(text)
        _for_language(parsed.language)  # This refuses a language that has no stemmer.
        return str(parsed)
    return str.__str__(text)


def load(name: str) -> Encoder:
    """Returns the process's one encoder of this name, and loads it if this is its first use."""
    return _built_in(name) or models.load(name)


def if_loaded(name: str) -> Encoder | None:
    """Returns the encoder, unless it is a model that would have to be loaded first."""
    return _built_in(name) or models.if_loaded(name)


def _built_in(name: str) -> Encoder | None:
    if name == names.PLAIN_BM25:
        return _bm25()
    parsed = names.by_language(name)
    return None if parsed is None else _for_language(parsed.language)


@cache
def _bm25() -> Encoder:
    with importing:
        from swdb.encoders.bm25 import Bm25

    return Bm25(names.PLAIN_BM25)


@cache
def _for_language(language: str) -> Encoder:
    with importing:
        from swdb.encoders.languages import Bm25ForLanguage

    return Bm25ForLanguage(language)
