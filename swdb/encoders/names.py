"""Reads the names of the built-in encoders, such as "bm25:german,k1=0.9,b=0.4"."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import lru_cache
from typing import Final, NamedTuple

from swdb.errors import InputError, brief

PLAIN_BM25: Final = "bm25"
_DEFAULTS: Final = {"k1": 1.2, "b": 0.75}
_HIGHEST: Final = {"k1": 1000.0, "b": 1.0}
_EXAMPLE: Final = "'bm25:english,k1=0.9,b=0.4'"


class Bm25Name(NamedTuple):
    language: str
    k1: float
    b: float

    def __str__(self) -> str:
        """Returns the one spelling that is stored, which leaves out the default parameters."""
        given = {"k1": self.k1, "b": self.b}
        changed = [f"{x}={value!r}" for x, value in given.items() if value != _DEFAULTS[x]]
        return ",".join([f"bm25:{self.language}", *(x.removesuffix(".0") for x in changed)])


def is_bm25(name: str | None) -> bool:
    """Tells whether an encoder's name means BM25 of either kind, and not a model."""
    return name is not None and name[:5].lower() in (PLAIN_BM25, "bm25:", "bm25,")


def parse(name: str) -> Bm25Name:
    """Reads the name of BM25 for a language. It does not check that the language exists."""
    start, *parameters = (part.strip() for part in name.lower().split(","))
    if not (language := start.partition(":")[2].strip()) or "=" in language:
        raise InputError(f"the encoder {brief(name)} names no language; write it like {_EXAMPLE}")
    values: dict[str, float] = {}
    for parameter in parameters:
        key, _, text = (part.strip() for part in parameter.partition("="))
        if key not in _DEFAULTS or key in values:
            raise InputError(
                f"the encoder {brief(name)} may set k1 and b, once each, but it has "
                f"{brief(parameter)}; write it like {_EXAMPLE}"
            )
        values[key] = math.nan
        with suppress(ValueError):
            values[key] = float(text) + 0.0
        if not 0 <= values[key] <= _HIGHEST[key]:
            raise InputError(
                f"in the encoder {brief(name)}, {key} must be a number from 0 to "
                f"{_HIGHEST[key]:g}, not {brief(text)}"
            )
    return Bm25Name(language, **_DEFAULTS | values)


@lru_cache(maxsize=256)
def by_language(name: str | None) -> Bm25Name | None:
    """Returns the parts of a stored name, or None if it is not that of BM25 for a language."""
    with suppress(InputError):
        if name is not None and is_bm25(name):
            return parse(name)
    return None
