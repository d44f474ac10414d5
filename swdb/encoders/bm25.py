"""The built-in BM25 encoder. Its weights leave out the IDF, which a collection applies to queries.

Stored vectors depend on everything here, so no release may change the vector that a text gets.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import cache
from itertools import chain, groupby, pairwise
from typing import Final

from swdb.encoders.encoder import Encoder
from swdb.encoders.fingerprints import Vector
from swdb.encoders.stemming import stem

_K1: Final = 1.2
_B: Final = 0.75
# This stands in for the mean length, so that a record's vector does not depend on other records.
_USUAL_LENGTH: Final = 60
_LONGEST_TOKEN: Final = 100

_ASCII_WORD: Final = re.compile("[a-z0-9]+")
# Normalizing would turn footnote marks, fractions and trademark signs into digits and letters,
# and join them to the word before. They are replaced with spaces first.
_SIGNS: Final = re.compile(
    "[\u00b2\u00b3\u00b9\u00bc-\u00be\u2070\u2074-\u2079\u2116\u2120-\u2122]"
)
# Accents on Latin and Greek letters are removed, and so are invisible characters inside a word.
_ACCENTS: Final = re.compile(
    "(?<=[a-z\u0370-\u03ff])[\u0300-\u036f]+|[\u00ad\u200c\u200d\u2060\ufe00-\ufe0f]"
)
# In Thai, Lao, Myanmar, Khmer, Hangul, kana and Han, words are not always separated by spaces.
_UNSPACED: Final = re.compile(
    "([\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\uac00-\ud7af\u3005-\u3007\u3040-\u30ff"
    "\u3400-\u9fff\U00020000-\U0003ffff]+)"
)


class Bm25(Encoder):
    identity = ""  # The stemmer is part of swdb, so no library's version affects the terms.
    # Each has few enough terms that a fingerprint keeps them all.
    probes = (
        "The skies were generously raining on 42 running dogs, and the dogs hoped for dryness.",
        "Cafés Straße ΆΛΦΑ Чайки हिन्दी 満潮時 Windows™",
    )
    tolerance = 1e-6  # A fingerprint rounds its weights to 32 bits.
    is_repeatable = True

    def encode(self, texts: Sequence[str], *, queries: bool, as_ints: bool) -> list[Vector]:
        return list(map(query_vector if queries else document_vector, texts))

    def probe(self, text: str, *, is_query: bool) -> Vector:
        return query_vector(text) if is_query else document_vector(text)


def document_vector(text: str) -> dict[str, float]:
    words = tokens(text)
    half = _K1 * (1 - _B + _B * len(words) / _USUAL_LENGTH)
    return {term: n * (_K1 + 1) / (n + half) for term, n in Counter(words).items()}


def query_vector(text: str) -> dict[str, float]:
    return {term: float(count) for term, count in Counter(tokens(text)).items()}


def tokens(text: str) -> list[str]:
    words = _ASCII_WORD.findall(text.lower()) if text.isascii() else _words(text)
    return [stem(word[:_LONGEST_TOKEN]) for word in words]


def _words(text: str) -> list[str]:
    text = _SIGNS.sub(" ", text)
    folded = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).casefold())
    plain = unicodedata.normalize("NFC", _ACCENTS.sub("", folded))
    words: list[str] = []
    for i, stretch in enumerate(_UNSPACED.split(plain)):
        found = _word().findall(stretch)
        words += chain.from_iterable(map(_grams, found)) if i % 2 else found
    return words


def _grams(run: str) -> list[str]:
    """Returns each character, and each pair of adjacent characters."""
    return [*run, *map("".join, pairwise(run))]


@cache
def _word() -> re.Pattern[str]:
    """Matches a word. `\\w` alone would miss combining marks, which many scripts use as vowels."""
    marks = []
    for is_mark, run in groupby(map(chr, range(0x300, 0x20000)), _is_mark):
        if is_mark:
            listed = list(run)
            marks.append(f"{listed[0]}-{listed[-1]}")
    return re.compile(rf"[^\W_](?:[^\W_]|[{''.join(marks)}])*")


def _is_mark(character: str) -> bool:
    return unicodedata.category(character)[0] == "M"
