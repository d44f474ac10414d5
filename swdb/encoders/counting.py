"""Counts how often each term occurs in a text, given a function that finds the terms of a word."""

from __future__ import annotations

import secrets
import string
from collections import deque
from collections.abc import Callable, Sequence
from typing import Final

import numpy as np

from swdb.vectors import Batch
from swdb_native.text.counting import SingleCounter, TermCounter

# Between batches, a counter may keep this much of what it has learned. The rarer words that more
# room would keep seldom occur again.
_MOST_KEPT_BYTES: Final = 64 << 20
# For queries and single records, the terms of this many pieces are kept.
_MOST_CACHED: Final = 1 << 15


class Counter:
    """Cuts texts into pieces at ASCII spaces and punctuation, and counts the pieces' terms.

    It is safe to share between threads.
    """

    def __init__(self, terms_of: Callable[[str], list[str]], joining: str = "") -> None:
        """`joining` lists the ASCII signs that are part of a piece, as letters and digits are."""
        joining += string.ascii_letters + string.digits
        self._joins = bytes(byte > 127 or chr(byte) in joining for byte in range(256))
        self._terms_of = terms_of
        self.count = SingleCounter(self._joins, terms_of, _MOST_CACHED).count
        self._idle: deque[TermCounter] = deque(maxlen=1)  # Its `pop` and `append` are atomic.

    def count_all(self, texts: Sequence[str]) -> Batch:
        """Does what `count` does for each text, and is faster if there are many."""
        encoded = [str.encode(text, "utf-8", "surrogatepass") for text in texts]
        try:
            counter = self._idle.pop()
        except IndexError:
            counter = TermCounter(self._joins, self._terms_of, secrets.randbits(62))
        starts = np.empty(len(texts) + 1, np.int64)
        found = counter.count(b" ".join([*encoded, b" " * 8]), list(map(len, encoded)), starts)
        if counter.size() <= _MOST_KEPT_BYTES:
            self._idle.append(counter)
        return Batch(
            starts,
            np.frombuffer(found.terms.view(), np.int64, found.size),
            np.frombuffer(found.counts.view(), np.float32, found.size),
            found.names or None,
            np.zeros(len(texts), np.bool_),
        )
