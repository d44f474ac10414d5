"""BM25's weights, less the IDF, which the collection applies to each query.

Stored vectors depend on all of this, so no release may change what a text gives.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from functools import cache
from itertools import chain, groupby, pairwise
from typing import Final

from swdb.encoders.stemming import stem

_K1: Final = 1.2
_B: Final = 0.75
# In place of the mean length, so that a record's vector does not depend on the other records.
_USUAL_LENGTH: Final = 60
_LONGEST_TOKEN: Final = 100

_ASCII_WORD: Final = re.compile("[a-z0-9]+")
# Marks of notes and brands, which would become letters and digits of the word before them.
_SIGNS: Final = re.compile(
    "[\u00b2\u00b3\u00b9\u00bc-\u00be\u2070\u2074-\u2079\u2116\u2120-\u2122]"
)
# Those on Latin and Greek letters, and what is invisible inside a word.
_ACCENTS: Final = re.compile(
    "(?<=[a-z\u0370-\u03ff])[\u0300-\u036f]+|[\u00ad\u200c\u200d\u2060\ufe00-\ufe0f]"
)
# Thai, Lao, Myanmar, Khmer, Hangul, kana and Han, in which a space does not end each word.
_UNSPACED: Final = re.compile(
    "([\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\uac00-\ud7af\u3005-\u3007\u3040-\u30ff"
    "\u3400-\u9fff\U00020000-\U0003ffff]+)"
)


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
    """Each character, and each pair of them."""
    return [*run, *map("".join, pairwise(run))]


@cache
def _word() -> re.Pattern[str]:
    """`\\w` lacks the combining marks, which in many scripts are the vowels."""
    marks = []
    for is_mark, run in groupby(map(chr, range(0x300, 0x20000)), _is_mark):
        if is_mark:
            listed = list(run)
            marks.append(f"{listed[0]}-{listed[-1]}")
    return re.compile(rf"[^\W_](?:[^\W_]|[{''.join(marks)}])*")


def _is_mark(character: str) -> bool:
    return unicodedata.category(character)[0] == "M"
