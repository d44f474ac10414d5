"""Finds the words of a text that match a query, and cuts out the part that has the best of them."""

from __future__ import annotations

import math
import re
from bisect import bisect
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, takewhile
from typing import Any, Final, NamedTuple, TypeAlias

# Thai, Lao, Burmese, Khmer, Japanese and Chinese have no spaces, and Korean joins its particles to
# words, so each of their characters is matched alone.
_UNSPACED: Final = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u9fff\uac00-\ud7af"
_PUNCTUATION: Final = "\0-/:-@[-`{-\xbf\u2000-\u206f\u3000-\u303f\uff00-\uff0f\uff1a-\uff1f"
# `\w` is not used, because it would split a word at each combining mark. "C++" is one word.
_WORD: Final = re.compile(f"[{_UNSPACED}]|[^{_PUNCTUATION}{_UNSPACED}]+[+#]*")
# Only this much of a text is examined, so that a huge record does not delay the hits.
_MOST_CHARACTERS: Final = 200_000
_ELLIPSIS: Final = "..."

# This takes some words, and returns the terms of each.
TermsOf: TypeAlias = Callable[[list[str]], Sequence[Mapping[Any, float]]]


class Match(NamedTuple):
    start: int
    end: int
    weights: Mapping[Any, float]  # These are the terms that the word shares with the query.


class Snippet(NamedTuple):
    text: str
    marks: list[tuple[int, int]]  # These are the start and the end of each matching word.
    line: int  # This is the line of the best word in the whole text, counted from 0.


def words_of(text: str) -> list[str]:
    return list(dict.fromkeys(_WORD.findall(text)))


def snippet(text: str, weights: Mapping[Any, float], terms_of: TermsOf, size: int) -> Snippet:
    """Returns at most `size` characters of the text, on one line.

    `weights` says how much each of the query's terms is worth.
    """
    lines = [" ".join([*line.split(), ""]) for line in text[:_MOST_CHARACTERS].split("\n")]
    flat = "".join(lines).rstrip()
    matches = _matches(flat, weights, terms_of)
    if len(flat) <= size:
        group, start, end = matches, 0, len(flat)
    else:
        room = max(1, size - 2 * len(_ELLIPSIS))
        group = _best_group(matches, room)
        start, end = _around(flat, *((group[0].start, group[-1].end) if group else (0, 0)), room)
    before, after = _ELLIPSIS * (start > 0), _ELLIPSIS * (end < len(flat))
    shift = len(before) - start
    marks = [(x.start + shift, x.end + shift) for x in matches if start <= x.start and x.end <= end]
    best = max(group, key=lambda match: sum(match.weights.values()), default=None)
    line = bisect(list(accumulate(map(len, lines))), best.start) if best else 0
    return Snippet(before + flat[start:end] + after, marks, line)


def _matches(text: str, weights: Mapping[Any, float], terms_of: TermsOf) -> list[Match]:
    words = words_of(text)
    shared = {
        word: {term: weights[term] for term in terms if term in weights}
        for word, terms in zip(words, terms_of(words), strict=True)
    }
    return [Match(*x.span(), shared[x[0]]) for x in _WORD.finditer(text) if shared[x[0]]]


def _best_group(matches: list[Match], room: int) -> list[Match]:
    """Returns the first matches that fit together and are worth most. A term counts once."""

    def group_from(first: int) -> list[Match]:
        limit = matches[first].start + room
        return list(takewhile(lambda match: match.end <= limit, matches[first : first + room]))

    def worth(group: list[Match]) -> float:
        weights = {term: weight for match in group for term, weight in match.weights.items()}
        return math.fsum(weights.values())

    return max(filter(None, map(group_from, range(len(matches)))), key=worth, default=[])


def _around(text: str, first: int, last: int, room: int) -> tuple[int, int]:
    """Widens a part of the text to `room` characters, and ends it between words if it can."""
    start = max(0, min(first - (room - (last - first)) // 3, len(text) - room))
    end = min(len(text), start + room)
    if start and (space := text.find(" ", start - 1, first)) >= 0:
        start = space + 1
    if end < len(text) and (space := text.rfind(" ", max(last, end - room // 4), end + 1)) >= 0:
        end = space
    return start, end
