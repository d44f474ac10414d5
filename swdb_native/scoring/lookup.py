"""The tables in which the kernels look up a query's terms and codes.

Each set of kernels has its own fastest way to look something up, so the same query is entered in
several forms. Here, a *code* is the low 16 bits of a term.
`kernels/offsets.py` lists the tables. An argument named `tables` is their address.
"""

from typing import Final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits
from swdb_native.kernels import offsets
from swdb_native.kernels.offsets import TABLES_BYTES as TABLES_BYTES
from swdb_native.postings.keys import NO_CODE

# With more codes than this, the cuckoo table of 128 slots would seldom hold them all.
_MOST_IN_REGISTERS: Final = 56
# More attempts and moves fill the cuckoo table more often, but delay the queries that never fit.
_CUCKOO_ATTEMPTS: Final = 6
_CUCKOO_MOVES: Final = 32
# Each attempt hashes with another odd multiplier.
_FIRST_MULTIPLIER: Final = 40503
_MULTIPLIER_STEP: Final = 9026
_PORTABLE: Final = 0
_AVX512: Final = 2


def start(tables: i64, weights: i64, factor: float, unit: float) -> None:
    """Starts a query whose f64 weights, one for every term, are at the address `weights`.

    A sketch's integer sum times `factor` is an estimate, and so is a score times `unit`.
    """
    c.fill(tables + offsets.TABLES_BLOOM, 0, offsets.TABLES_WEIGHTS - offsets.TABLES_BLOOM)
    c.put_s64(tables + offsets.TABLES_WEIGHTS, 0, weights)
    c.put_f64(tables + offsets.TABLES_FACTOR, 0, factor)
    c.put_f64(tables + offsets.TABLES_UNIT, 0, unit)


def add_term(tables: i64, term: i64) -> None:
    c.put_u8(tables + offsets.TABLES_PRESENT, term & 0xFFFF, 1)
    bits.add(tables + offsets.TABLES_BLOOM, 16 * (term & 63) + (term >> 6 & 15))
    bits.add(tables + offsets.TABLES_BLOOM + 128, 16 * (term >> 6 & 63) + (term >> 12 & 15))
    bits.add(tables + offsets.TABLES_LOW_BITS, 8 * (term & 15) + (term >> 4 & 7))
    bits.add(tables + offsets.TABLES_HIGH_BITS, 8 * (term >> 7 & 15) + (term >> 11 & 7))


def may_have_term(tables: i64, code: i64) -> bool:
    """Whether some term of the query has these low 16 bits."""
    return c.u8(tables + offsets.TABLES_PRESENT, code) != 0


def add_code(tables: i64, code: i64, weight: i64) -> bool:
    """Gives a code its i16 weight, unless it already has one. Returns whether it was new."""
    if code == NO_CODE or c.s16(tables + offsets.TABLES_CODE_WEIGHTS, code):
        return False
    c.put_s16(tables + offsets.TABLES_CODE_WEIGHTS, code, weight)
    return True


def remove_term(tables: i64, term: i64) -> None:
    """Removes a term and its code from the large tables, which are too slow to clear whole."""
    c.put_u8(tables + offsets.TABLES_PRESENT, term & 0xFFFF, 0)
    c.put_s16(tables + offsets.TABLES_CODE_WEIGHTS, term & 0xFFFF, 0)


def finish(tables: i64, codes: i64, count: i64) -> None:
    """Enters the u16 codes that were added in the fastest table that the kernels in use have."""
    c.put_s64(tables + offsets.TABLES_MULTIPLIER, 0, 0)
    c.put_s64(tables + offsets.TABLES_LAYERS, 0, 0)
    if c.current_set() == _AVX512 and count <= _MOST_IN_REGISTERS:
        for attempt in range(i64(_CUCKOO_ATTEMPTS)):
            multiplier = _FIRST_MULTIPLIER + _MULTIPLIER_STEP * attempt & 0xFFFF
            if _fill_cuckoo(tables, codes, count, multiplier):
                return
    if c.current_set() != _PORTABLE:
        c.put_s64(tables + offsets.TABLES_LAYERS, 0, _fill_shuffles(tables, codes, count))


def _fill_shuffles(tables: i64, codes: i64, count: i64) -> i64:
    """Returns how many layers the codes take, or 0 if they do not fit."""
    loads, shuffles = tables + offsets.TABLES_LOADS, tables + offsets.TABLES_SHUFFLES
    c.fill(loads, 0, offsets.TABLES_PRESENT - offsets.TABLES_LOADS)
    layers: i64 = 0
    for i in range(count):
        code = c.u16(codes, i)
        layer, weight = c.u8(loads, code & 15), c.s16(tables + offsets.TABLES_CODE_WEIGHTS, code)
        if layer == offsets.TABLES_MOST_LAYERS:
            return 0
        c.put_u8(loads, code & 15, layer + 1)
        layers = c.most(layers, layer + 1)
        for j in range(i64(4)):
            c.put_u8(shuffles + 64 * layer + 16 * j, code & 15, (weight << 16 | code) >> 8 * j)
    return layers


def _fill_cuckoo(tables: i64, codes: i64, count: i64, multiplier: i64) -> bool:
    """Returns whether the codes fit."""
    keys, weights = tables + offsets.TABLES_KEYS, tables + offsets.TABLES_KEY_WEIGHTS
    c.fill(keys, 0xFF, 256)
    c.fill(weights, 0, 256)
    for i in range(count):
        code = c.u16(codes, i)
        moves: i64 = 0
        while code != NO_CODE:
            if moves == _CUCKOO_MOVES:
                return False
            slot = code & 63
            if moves & 1:
                slot = 64 + ((code * multiplier & 0xFFFF) >> 10)
            evicted = c.u16(keys, slot)
            c.put_u16(keys, slot, code)
            c.put_s16(weights, slot, c.s16(tables + offsets.TABLES_CODE_WEIGHTS, code))
            code = evicted
            moves += 1
    c.put_s64(tables + offsets.TABLES_MULTIPLIER, 0, multiplier)
    return True
