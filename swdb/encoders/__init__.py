"""Encoders, which turn texts into vectors: the built-in BM25, and sparse and dense models.

BM25 is imported on first use, because compiling its patterns would slow `import swdb`.
"""

from __future__ import annotations

import os
from functools import cache
from typing import Final, Literal, overload

from swdb.encoders import models, names
from swdb.encoders.dense_model import DenseModel
from swdb.encoders.encoder import Encoder, Fingerprinted, Setting
from swdb.encoders.sparse_model import SparseModel
from swdb.errors import InputError, brief
from swdb.extras import importing

_LONGEST_NAME: Final = 4096


def check_name(name: object) -> str:
    """Returns the name to store. A folder becomes an absolute path, so any process finds it."""
    if (text := _as_text(name)) is None:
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
    return text


def check_dense_name(name: object) -> str:
    """Does what `check_name` does, for a dense model."""
    if (text := _as_text(name)) is not None and os.path.isdir(text):
        return os.path.abspath(text)
    if text is None or text.isdecimal() or names.is_bm25(text):
        raise InputError(
            "dense must be the size of the vectors as an int, or a dense model's name or folder, "
            f"not {brief(name)}"
        )
    return text


def _as_text(name: object) -> str | None:
    text = os.fspath(name) if isinstance(name, os.PathLike) else name
    if isinstance(text, str) and 0 < len(text) <= _LONGEST_NAME and text.isprintable():
        return str.__str__(text)
    return None


@overload
def load(name: str, setting: Literal["encoder"] = ...) -> Encoder: ...
@overload
def load(name: str, setting: Literal["dense"]) -> DenseModel: ...
@overload
def load(name: str, setting: Setting) -> Fingerprinted: ...
def load(name: str, setting: Setting = "encoder") -> Fingerprinted:
    """Returns the process's one encoder of this name, and loads it if this is its first use."""
    if setting == "dense":
        return models.load(DenseModel, name)
    return _built_in(name) or models.load(SparseModel, name)


def if_loaded(name: str, setting: Setting = "encoder") -> Fingerprinted | None:
    """Returns the encoder, unless it is a model that would have to be loaded first."""
    if setting == "dense":
        return models.if_loaded(DenseModel, name)
    return _built_in(name) or models.if_loaded(SparseModel, name)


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
