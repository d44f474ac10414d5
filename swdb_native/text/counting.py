"""Counts the terms of texts.

A text is cut into *pieces* at its ASCII spaces and punctuation. Turning a piece into terms is slow,
as it needs Unicode's tables and a stemmer, so that is done only once for each distinct piece.
"""

from collections.abc import Callable
from typing import Any, Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.hashing import HashTable
from swdb_native.base.memory import Scratch

_NO_LIMIT: Final = 1 << 62
# A piece of up to this many bytes is its own key. The key of a longer one is a hash, with this bit.
_SHORT: Final = 7
_HASHED: Final = 1 << 57
_MULTIPLIER: Final = 0x2545F4914F6CDD1D
_FIRST_ROOM: Final = 4096
_LONGEST_KEPT: Final = 40  # A `SingleCounter` keeps no piece with more characters.
# Prose has an entry for about every 8 bytes, so room for this share of them is seldom outgrown.
_BYTES_AN_ENTRY: Final = 4
# Pieces are looked up in groups of this many, so that their waits for memory overlap.
_GROUP: Final = 64

# A distinct piece is described by these u32 fields, the u32 numbers of its terms, and its bytes.
_SIZE: Final = 0
_TERMS: Final = 1  # How many terms it has.
_FIELDS: Final = 2

# Each piece of a group has these i64 fields.
_START: Final = 0  # The address of its bytes in the text.
_BYTES: Final = 1
_KEY: Final = 2
_OFFSET: Final = 3  # The offset of its description.
_MEMBER_BYTES: Final = 32

# Each term has these i64 fields.
_LATEST: Final = 0  # The position of its last entry among those of all batches, plus 1.
_INDEX: Final = 1  # Its index in the names of the batch that it last occurred in.
_TERM_BYTES: Final = 16


@final
class SingleCounter:
    """Counts one text at a time, such as a query. It is safe to share between threads."""

    def __init__(self, joins: bytes, terms_of: Callable[[str], list[str]], most: i64) -> None:
        """It keeps the terms of up to `most` pieces. `TermCounter` explains the other arguments."""
        self.joins = joins
        self.table = c.address(joins)
        self.terms_of = terms_of
        self.most = most
        self.known: dict[str, list[str]] = {}

    def count(self, text: str) -> dict[str, float]:
        return self.count_bytes(text.encode("utf-8", "surrogatepass") + b" ")

    def count_bytes(self, data: bytes) -> dict[str, float]:
        counts: dict[str, float] = {}
        place = c.address(data)
        end = place + i64(len(data))
        while place < end:
            start, place = place, _end_of_piece(place, self.table)
            if place > start:
                for term in self.look_up(c.read_text(start, place - start)):
                    counts[term] = counts.get(term, 0.0) + 1.0
            place += 1
        return counts

    def look_up(self, piece: str) -> list[str]:
        terms = self.known.get(piece)
        if terms is None:
            terms = self.terms_of(piece)
            if len(piece) <= _LONGEST_KEPT:
                if len(self.known) >= self.most:
                    self.known.clear()
                self.known[piece] = terms
        return terms


def _end_of_piece(place: i64, joins: i64) -> i64:
    while c.u8(joins, c.u8(place, 0)):
        place += 1
    return place


@final
class Growing:
    """Zeroed memory that keeps its contents when it grows."""

    def __init__(self, size: i64) -> None:
        self.scratch = Scratch()
        self.address = self.scratch.reserve(size)
        self.size = size

    def reserve(self, size: i64) -> i64:
        if size > self.size:
            larger = Scratch()
            c.copy(larger.reserve(2 * size), self.address, self.size)
            self.scratch, self.address, self.size = larger, larger.address, 2 * size
        return self.address

    def view(self) -> memoryview:
        owner: Any = self.scratch.owner
        return memoryview(owner)[self.address - c.address(owner) :]


@final
class Counts:
    """The entries of one batch of texts, row after row."""

    def __init__(self, room: i64) -> None:
        self.names: list[str] = []  # These are the distinct terms, in the order of their first use.
        self.terms = Growing(8 * room)  # This has each entry's i64 index into `names`.
        self.counts = Growing(4 * room)  # This has each entry's f32 count.
        self.size: i64 = 0


@final
class TermCounter:
    """Counts one batch at a time, and remembers its pieces. After an error, it must not be used."""

    def __init__(self, joins: bytes, terms_of: Callable[[str], list[str]], salt: i64) -> None:
        """`joins` has a 1 for each of the 256 bytes that can be part of a piece, and otherwise 0.

        `salt` must be random, so that no text can be made to fill one part of the hash table.
        """
        self.joins = joins
        self.terms_of = terms_of
        self.salt = salt & _HASHED - 1
        self.numbers: dict[str, int] = {}
        self.names: list[str] = []
        self.terms = Growing(_FIRST_ROOM)
        self.earlier: i64 = 0  # This is the number of entries in all the batches before this one.
        self.pieces = Growing(_FIRST_ROOM)
        self.pieces_end: i64 = 4  # No piece is at offset 0, which stands for a missing one.
        self.offsets = HashTable(_NO_LIMIT)  # This finds a piece's offset in `pieces` by its key.
        self.group = bytearray(_MEMBER_BYTES * _GROUP)

    def count(self, data: bytes, sizes: list[int], starts: object) -> Counts:
        """Counts UTF-8 texts of these sizes, and writes the i64 start of each row.

        Every text must be followed by one space, and the last by 8.
        """
        place, joins, group = c.address(data), c.address(self.joins), c.address(self.group)
        out, batch = c.address(starts), Counts(i64(len(data)) // _BYTES_AN_ENTRY + _GROUP)
        for row in range(len(sizes)):
            end, first = place + i64(sizes[row]), batch.size
            c.put_s64(out, row, first)
            while place <= end:
                size: i64 = 0
                while place <= end and size < _GROUP:
                    start, place = place, _end_of_piece(place, joins)
                    if place > start:
                        self.enter(group + _MEMBER_BYTES * size, start, place - start)
                        size += 1
                    place += 1
                self.add_group(group, size, batch, first)
        c.put_s64(out, len(sizes), batch.size)
        self.earlier += batch.size
        return batch

    def enter(self, member: i64, start: i64, size: i64) -> None:
        key = _key_of(start, size, self.salt)
        self.offsets.prefetch(key)
        c.put_s64(member, _START, start)
        c.put_s64(member, _BYTES, size)
        c.put_s64(member, _KEY, key)

    def add_group(self, group: i64, size: i64, batch: Counts, first: i64) -> None:
        """Counts a group's terms in the row whose first entry is `first`."""
        for i in range(size):
            key = c.s64(group + _MEMBER_BYTES * i, _KEY)
            c.prefetch(self.pieces.address + self.offsets.get(key))
        room = batch.size
        for i in range(size):
            member = group + _MEMBER_BYTES * i
            c.put_s64(member, _OFFSET, self.find(member))
            piece = self.pieces.address + c.s64(member, _OFFSET)
            c.prefetch(self.terms.address + _TERM_BYTES * c.u32(piece, _FIELDS))
            room += c.u32(piece, _TERMS)
        batch.terms.reserve(8 * room)
        batch.counts.reserve(4 * room)
        for i in range(size):
            piece = self.pieces.address + c.s64(group + _MEMBER_BYTES * i, _OFFSET)
            for j in range(c.u32(piece, _TERMS)):
                self.add_term(c.u32(piece, _FIELDS + j), batch, first)

    def add_term(self, number: i64, batch: Counts, first: i64) -> None:
        term = self.terms.address + _TERM_BYTES * number
        known = c.s64(term, _LATEST) - 1 - self.earlier
        if known < 0:
            c.put_s64(term, _INDEX, len(batch.names))
            batch.names.append(self.names[number])
        # Whether the row has the term already is unpredictable, so this does not branch.
        is_new = c.is_less(known, first)
        entry = known + is_new * (batch.size - known)
        batch.size += is_new
        c.put_s64(term, _LATEST, self.earlier + entry + 1)
        c.put_s64(batch.terms.address, entry, c.s64(term, _INDEX))
        c.put_f32(batch.counts.address, entry, c.f32(batch.counts.address, entry) + 1)

    def find(self, member: i64) -> i64:
        """Returns the offset of a piece's description, and makes that if the piece is new."""
        start, size, key = c.s64(member, _START), c.s64(member, _BYTES), c.s64(member, _KEY)
        while True:
            offset = self.offsets.get(key)
            if not offset:
                offset = self.describe(start, size)
                self.offsets.put(key, offset)
            piece = self.pieces.address + offset
            if size <= _SHORT or (
                c.u32(piece, _SIZE) == size and c.compare(_bytes_of(piece), start, size) == 0
            ):
                return offset
            key += 1

    def describe(self, start: i64, size: i64) -> i64:
        terms, offset = self.terms_of(c.read_text(start, size)), self.pieces_end
        count: i64 = len(terms)
        self.pieces_end += 4 * (_FIELDS + count) + (size + 3 & -4)
        piece = self.pieces.reserve(self.pieces_end) + offset
        c.put_u32(piece, _SIZE, size)
        c.put_u32(piece, _TERMS, count)
        c.copy(_bytes_of(piece), start, size)
        for i in range(count):
            number: i64 = self.numbers.setdefault(terms[i], len(self.names))
            if number == len(self.names):
                self.names.append(terms[i])
            c.put_u32(piece, _FIELDS + i, number)
        self.terms.reserve(_TERM_BYTES * i64(len(self.names)))
        return offset

    def size(self) -> int:
        """Returns about how many bytes it holds. A term takes 170, as a str in a dict."""
        return self.pieces.size + 16 * self.offsets.slots + 170 * len(self.names)


def _bytes_of(piece: i64) -> i64:
    return piece + 4 * (_FIELDS + c.u32(piece, _TERMS))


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
