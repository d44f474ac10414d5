"""The encoder "bm25:<language>", which counts how often each term occurs in a text.

The collection turns those counts into BM25's weights when it is searched, since they depend on the
mean length of its records. No release may change the terms that a text gets from a given stemmer.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Final

import Stemmer

from swdb.encoders import folding, identifiers, words
from swdb.encoders.counting import Counter
from swdb.encoders.encoder import BuiltIn
from swdb.encoders.fingerprints import Vector
from swdb.errors import InputError, brief
from swdb.vectors import Batch
from swdb_native.text.stems import AsciiStems

NONE: Final = "none"
CODE: Final = "code"

# A fingerprint holds the stems of these words, so each language has some that its stemmer changes.
_PROBES: Final = (
    "The skies were generously raining on added universities, and the dogs hoped for dryness. "
    "getURLs C++ Straßen Häusern Mueller chevaux développées informaciones corações ragazzi",
    "huizen mogelijkheden flickorna bøkerne taloissa házakban evlerinden ženami książkami "
    "namuose raamatutega copiilor etxeetan membacakan bhfuil hundojn gradovima dibuka",
    "книгами ёлками θάλασσες والكتابات مهمترین लड़कियों किताबहरू புத்தகங்கள் երեխաներից קינדער 満潮時",
)


class Bm25ForLanguage(BuiltIn):
    probes = _PROBES
    tolerance = 0.0

    def __init__(self, language: str) -> None:
        if language not in (NONE, CODE, *Stemmer.algorithms()):
            raise InputError(
                f"BM25 has no stemmer for {brief(language)}. Use 'bm25:none' for a language "
                "without one, such as Chinese or Hebrew, 'bm25:code' for source code, or one of "
                f"these: {', '.join(Stemmer.algorithms())}"
            )
        super().__init__(f"bm25:{language}")
        self._is_code, self._is_turkish = language == CODE, language == "turkish"
        self._stem: Any = str
        self.identity = ""
        if language != NONE:
            # The stemmer holds the GIL while it works, so threads can share it.
            self._stem = Stemmer.Stemmer("english" if self._is_code else language, 0).stemWord
            # A new minor version may change a few rare words, which no probe would show.
            self.identity = "PyStemmer " + ".".join(Stemmer.version().split(".")[:2])
        terms_of: Callable[[str], list[str]] = self._terms_of
        if not (self._is_code or self._is_turkish):
            terms_of = AsciiStems(self._stem, words.LONGEST_WORD, terms_of).terms_of
        self._counter = Counter(terms_of, identifiers.SIGNS if self._is_code else "")
        self.count = self._counter.count

    def encode_batch(self, texts: Sequence[str], *, as_ints: bool) -> Batch:
        return self._counter.count_all(texts)

    def probe(self, text: str, *, is_query: bool) -> Vector:
        return self.count(text)

    def _terms_of(self, piece: str) -> list[str]:
        text = folding.normalize(piece)
        if self._is_code:
            return [term for word in identifiers.split(text) for term in self._stems_of(word)]
        return words.split(text, self._stems_of)

    def _stems_of(self, word: str) -> list[str]:
        """Returns the word's stem, and the stem that it has without its marks if that differs.

        A stemmer needs the marks to recognise an ending. The second stem lets a query that leaves
        them out find the word all the same.
        """
        if words.UNSPACED.match(word):
            return [word]
        word = folding.lower(word[: words.LONGEST_WORD], is_turkish=self._is_turkish)
        spellings = dict.fromkeys((word, folding.fold(word)))
        stems = dict.fromkeys(folding.fold(self._stem(x) or x) for x in spellings)
        return list(filter(None, stems))
