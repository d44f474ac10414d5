"""Finds the words in a text of any script. Stored terms depend on it, so it may never change."""

from __future__ import annotations

import re
import unicodedata
from functools import cache
from itertools import chain, groupby, pairwise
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


def split(text: str) -> list[str]:
    """Returns the words of a normalized text. Where there are no spaces, it returns `_grams`."""
    words: list[str] = []
    for i, stretch in enumerate(UNSPACED.split(text)):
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
