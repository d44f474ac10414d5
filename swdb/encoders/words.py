"""Finds the words in a text of any script. Stored terms depend on it, so it may never change."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from itertools import chain
from operator import add
from typing import Final

LONGEST_WORD: Final = 100

# Normalizing would turn footnote marks, fractions and trademark signs into digits and letters,
# and join them to the word before. They are replaced with spaces first.
SIGNS: Final = re.compile("[\u00b2\u00b3\u00b9\u00bc-\u00be\u2070\u2074-\u2079\u2116\u2120-\u2122]")
# In Thai, Lao, Myanmar, Khmer, Hangul, kana and Han, words are not always separated by spaces.
UNSPACED: Final = re.compile(
    "([\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\uac00-\ud7af\u3005-\u3007\u3040-\u30ff"
    "\u3400-\u9fff\U00020000-\U0003ffff]+)"
)
# A word goes on through combining marks, which many scripts use as vowels. `\w` would miss them.
_WORD: Final = re.compile("w[wm]*")
_END_OF_MARKS: Final = 0x20000  # The only later ones select the variants of Han characters.


def split(text: str, stems_of: Callable[[str], list[str]] | None = None) -> list[str]:
    """Returns the words of a normalized text, or their stems.

    In a script without spaces it returns `_grams`, which have no stems.
    """
    words: list[str] = []
    for i, stretch in enumerate(UNSPACED.split(text)):
        found, terms_of = _words_in(stretch), _grams if i % 2 else stems_of
        words += chain.from_iterable(map(terms_of, found)) if terms_of else found
    return words


def _grams(run: str) -> list[str]:
    """Returns each character, and each pair of adjacent characters."""
    return [*run, *map(add, run, run[1:])]


def _words_in(text: str) -> list[str]:
    if text.isalnum():
        return [text]
    return [text[x.start() : x.end()] for x in _WORD.finditer(text.translate(_KINDS))]


class _Kinds(dict[int, str]):
    """Translates a letter or a digit to w, a combining mark to m, and anything else to a space."""

    def __missing__(self, code: int) -> str:
        is_mark = unicodedata.category(chr(code))[0] == "M" and code < _END_OF_MARKS
        kind = "w" if chr(code).isalnum() else "m" if is_mark else " "
        if code < _END_OF_MARKS:
            self[code] = kind
        return kind


_KINDS: Final = _Kinds()
