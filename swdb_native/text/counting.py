"""Counts the terms of many texts at once.

A text is cut into *pieces* at its ASCII spaces and punctuation. Turning a piece into terms is slow,
as it needs Unicode's tables and a stemmer, so that is done only once for each distinct piece.
"""

from collections.abc import Callable
from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.hashing import HashTable

_NO_LIMIT: Final = 1 << 62
# A piece of up to this many bytes is its own key. The key of a longer one is a hash, with this bit.
_SHORT: Final = 7
_HASHED: Final = 1 << 57
_MULTIPLIER: Final = 0x2545F4914F6CDD1D
_FIRST_ROOM: Final = 4096

# A distinct piece is described by these fields, followed by the u32 numbers of its terms.
_PLACE: Final = 0  # i64: where it first occurs in the texts.
_SIZE: Final = 2  # u32
_TERMS: Final = 3  # u32: how many terms it has.
_FIELDS: Final = 4


@final
class Growing:
    """Zeroed memory that keeps its contents when it grows."""

    def __init__(self) -> None:
        self.memory = bytearray(_FIRST_ROOM)
        self.size: i64 = _FIRST_ROOM
        self.address = c.address(self.memory)

    def reserve(self, size: i64) -> i64:
        if size > self.size:
            self.memory.extend(bytes(int(2 * size - self.size)))
            self.size = 2 * size
            self.address = c.address(self.memory)
        return self.address


@final
class TermCounter:
    """Counts one batch of texts. The result is in compressed sparse rows."""

    def __init__(self, joins: bytes, terms_of: Callable[[str], tuple[str, ...]], salt: i64) -> None:
        """`joins` has a 1 for each of the 256 bytes that can be part of a piece, and otherwise 0.

        `salt` must be random, so that no text can be made to fill one part of the hash table.
        """
        self.joins = joins
        self.terms_of = terms_of
        self.salt = salt & _HASHED - 1
        self.numbers: dict[str, int] = {}  # This numbers the terms in the order of their first use.
        self.terms = Growing()  # This has the i64 number of each entry's term.
        self.counts = Growing()  # This has each entry's f32 count.
        self.entries: i64 = 0
        self.latest = Growing()  # For each term, this has the i64 index of its last entry, plus 1.
        self.pieces = Growing()
        self.pieces_end: i64 = 4  # No piece is at offset 0, which stands for a missing one.
        self.offsets = HashTable(_NO_LIMIT)  # This finds a piece's offset in `pieces` by its key.

    def count(self, data: bytes, ends: list[int], starts: object) -> None:
        """Counts UTF-8 texts that end at these offsets, and writes the i64 start of each row.

        Every text must be followed by a space, and the last by 8.
        """
        text, joins, out = c.address(data), c.address(self.joins), c.address(starts)
        place: i64 = 0
        for row in range(len(ends)):
            end: i64 = ends[row]
            first = self.entries
            c.put_s64(out, row, first)
            while place < end:
                begin = place
                while c.u8(joins, c.u8(text, place)):
                    place += 1
                if place > begin:
                    self.add_entries(self.find(text, begin, place - begin), first)
                place += 1
        c.put_s64(out, len(ends), self.entries)

    def find(self, text: i64, place: i64, size: i64) -> i64:
        """Returns the address of a piece's description, and makes that if the piece is new."""
        key = _key_of(text + place, size, self.salt)
        while True:
            offset = self.offsets.get(key)
            if not offset:
                offset = self.describe(text, place, size)
                self.offsets.put(key, offset)
            piece = self.pieces.address + offset
            if size <= _SHORT or (
                c.u32(piece, _SIZE) == size
                and c.compare(text + c.s64(piece, _PLACE), text + place, size) == 0
            ):
                return piece
            key += 1

    def describe(self, text: i64, place: i64, size: i64) -> i64:
        terms, offset = self.terms_of(c.read_text(text + place, size)), self.pieces_end
        count: i64 = len(terms)
        self.pieces_end += 4 * (_FIELDS + count)
        piece = self.pieces.reserve(self.pieces_end) + offset
        c.put_s64(piece, _PLACE, place)
        c.put_u32(piece, _SIZE, size)
        c.put_u32(piece, _TERMS, count)
        for i in range(count):
            c.put_u32(piece, _FIELDS + i, self.numbers.setdefault(terms[i], len(self.numbers)))
        self.latest.reserve(8 * i64(len(self.numbers)))
        return offset

    def add_entries(self, piece: i64, first: i64) -> None:
        """Counts a piece's terms in the row whose first entry is `first`."""
        count, entries, latest = c.u32(piece, _TERMS), self.entries, self.latest.address
        terms = self.terms.reserve(8 * (entries + count))
        counts = self.counts.reserve(4 * (entries + count))
        for i in range(count):
            term = c.u32(piece, _FIELDS + i)
            # Whether the row has the term already is unpredictable, so this does not branch.
            known = c.s64(latest, term) - 1
            is_new = c.is_less(known, first)
            entry = known + is_new * (entries - known)
            entries += is_new
            c.put_s64(latest, term, entry + 1)
            c.put_s64(terms, entry, term)
            c.put_f32(counts, entry, c.f32(counts, entry) + 1)
        self.entries = entries


def _key_of(piece: i64, size: i64, salt: i64) -> i64:
    """No piece has a zero byte, so two short pieces never have the same key."""
    if size <= _SHORT:
        return c.s64(piece, 0) & c.left(1, 8 * size) - 1 ^ salt
    key = salt ^ size
    for i in range(size - 1 >> 3):
        key = _mixed(key ^ c.s64(piece, i))
    return c.right(_mixed(key ^ c.s64(piece + size - 8, 0)), 7) | _HASHED


def _mixed(word: i64) -> i64:
    product = c.left(word * _MULTIPLIER, 0)
    return product ^ c.right(product, 29)
