"""Removes the differences between spellings that people do not bother to type.

Stored terms depend on everything here, so no release may change it.
"""

from __future__ import annotations

import re
import unicodedata
from functools import cache
from typing import Final

from swdb.encoders.words import SIGNS

# Soft hyphens, joiners, marks of direction, variation selectors and Arabic's stretching stroke.
_INVISIBLE: Final = re.compile(
    "[\u00ad\u034f\u061c\u0640\u200c-\u200f\u2060\ufe00-\ufe0f\ufeff\U000e0100-\U000e01ef]"
)
# Unicode counts these apostrophes as letters, but people type ' for them, which ends a word.
_APOSTROPHES: Final = re.compile("[\u02b9-\u02bf]")
_OTHER_DIGITS: Final = re.compile(r"[^\D0-9]")
_OPTIONAL_MARKS: Final = re.compile(
    # Accents, except those that make the Cyrillic letters short i, yi and short u.
    "(?:(?<![\u0438\u0443])\u0306|(?<!\u0456)\u0308|[\u0300-\u0305\u0307\u0309-\u036f]"
    "|[\u1ab0-\u1aff\u1dc0-\u1dff\ufe20-\ufe2f]"
    # Hebrew's vowel points and cantillation.
    "|[\u0591-\u05bd\u05bf\u05c1\u05c2\u05c4\u05c5\u05c7]"
    # Arabic's vowels, hamza and madda, and Syriac's vowels.
    "|[\u0610-\u061a\u064b-\u065f\u0670\u06d6-\u06dc\u06df-\u06e8\u06ea-\u06ed\u0730-\u074a]"
    # The nukta of Devanagari, Gurmukhi and Gujarati.
    "|[\u093c\u0a3c\u0abc])+"
)
# Each pair is a letter that has no separate mark, and what people type in its place.
_LETTERS: Final = {
    **{"æ": "ae", "œ": "oe", "þ": "th", "ð": "d", "ŋ": "n", "ə": "e", "ĸ": "k", "\u0131": "i"},
    "\u0491": "\u0433",  # Ukrainian ghe with upturn.
    "\u0671": "\u0627",  # Arabic alef wasla.
    "\u0629": "\u0647",  # Teh marbuta.
    "\u06d5": "\u0647",  # The heh that carries a hamza in Persian.
    "\u0649": "\u064a",  # Alef maksura.
    "\u06cc": "\u064a",  # Persian yeh.
    "\u06a9": "\u0643",  # Persian kaf.
    **{"\u05f0": "\u05d5\u05d5", "\u05f1": "\u05d5\u05d9", "\u05f2": "\u05d9\u05d9"},  # Yiddish.
    "\u0901": "\u0902",  # Devanagari candrabindu.
}
_MODIFIED_LETTER: Final = re.compile("LATIN SMALL LETTER ([A-Z]) (WITH .*|BAR)")


def normalize(text: str) -> str:
    """Gives the same text for all the ways to encode it, and keeps its case and its marks."""
    text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", SIGNS.sub(" ", text)))
    text = _OTHER_DIGITS.sub(lambda digit: str(int(digit[0])), text)
    return _INVISIBLE.sub("", _APOSTROPHES.sub(" ", text))


def lower(word: str, *, is_turkish: bool) -> str:
    """Folds the case. Turkish has a dotless small letter for I, and a dotted capital for i."""
    word = word.replace("\u0130", "i")
    if is_turkish:
        word = word.replace("I", "\u0131")
    return word.lower() if word.isascii() else unicodedata.normalize("NFC", word.casefold())


def fold(word: str) -> str:
    """Returns a word in lower case as someone would type it who leaves out all that they can."""
    if word.isascii():
        return word
    bare = _OPTIONAL_MARKS.sub("", unicodedata.normalize("NFD", word))
    return unicodedata.normalize("NFC", bare.translate(_replacements()))


@cache
def _replacements() -> dict[int, str]:
    """Adds to `_LETTERS` the Latin letters with a stroke or a hook."""
    table = {ord(letter): typed for letter, typed in _LETTERS.items()}
    for code in (*range(0x80, 0x2B0), *range(0x1D00, 0x1F00)):
        if named := _MODIFIED_LETTER.fullmatch(unicodedata.name(chr(code), "")):
            table[code] = named[1].lower()
    return table
