"""Cuts a long text into windows that a model can read, and pools their vectors into one."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Final, Literal, NamedTuple, TypeAlias

from swdb.encoders.fingerprints import Vector

Pooling: TypeAlias = Literal["max", "sum", "mean"]

# A longer text is halved before its tokens are counted. This limits the tokenizer's memory, and
# the time for which it keeps other threads waiting.
_MOST_CHARACTERS: Final = 100_000
# Tokens are not spread evenly over a text, so windows are planned to be this full. Fuller windows
# would give the model more context, but more of them would have to be cut again.
_PLANNED_FILL: Final = 0.9
# A cut goes before the space that ends a word if possible, and otherwise before punctuation.
_BREAKS: Final = (re.compile(r"(?<=\S)\s"), re.compile(r"\W"))
# A cut moves by at most this many characters to reach such a place.
_LONGEST_WORD: Final = 100


class Window(NamedTuple):
    text: str
    tokens: int


def split(text: str, count_tokens: Callable[[str], int], room: int) -> Iterator[Window]:
    """Yields windows of at most `room` tokens, which join to give the text. One that fits is whole.

    Every window is counted by itself, as a tokenizer may treat the start of a text differently.
    """
    if len(text) > _MOST_CHARACTERS:
        parts = 2
    elif (tokens := count_tokens(text)) <= room or len(text) < 2:
        yield Window(text, tokens)
        return
    else:
        parts = min(len(text), math.ceil(tokens / (room * _PLANNED_FILL)))
    even = (len(text) * part // parts for part in range(1, parts))
    cuts = {_break_near(text, place) for place in even}
    for start, end in pairwise([0, *sorted(cuts), len(text)]):
        yield from split(text[start:end], count_tokens, room)


def _break_near(text: str, place: int) -> int:
    """Returns a place inside the text that is between two words, if there is one nearby."""
    for pattern in _BREAKS:
        found = pattern.finditer(text, max(1, place - _LONGEST_WORD), place + _LONGEST_WORD)
        if starts := [match.start() for match in found]:
            return min(starts, key=lambda start: abs(start - place))
    return place


def pool(pooled: Vector, vector: Vector, pooling: Pooling, share: float) -> None:
    """Adds a window's vector to `pooled`. `share` is the window's share of the text's tokens."""
    for term, weight in vector.items():
        if pooling == "max":
            pooled[term] = max(weight, pooled.get(term, weight))
        else:
            pooled[term] = pooled.get(term, 0.0) + weight * (share if pooling == "mean" else 1.0)
