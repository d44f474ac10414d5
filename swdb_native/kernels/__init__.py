"""Kernels: what Python cannot say, such as raw memory, prefetching, SIMD and releasing the GIL.

In compiled code, the build replaces each call of a function `name` here with the C function
`k_name`, inlined and unboxed. The Python bodies below define what the C must do. They run only when
the package is not compiled, and in the tests, which compare every set of C kernels with them.

Nothing here checks its arguments.
"""

import ctypes
import math

import numpy as np
from mypy_extensions import i64

from swdb_native.kernels import offsets

# These read and write element i of the array at an address. The name gives the element's type:
# unsigned, signed or floating, and its number of bits.


def u8(address: i64, i: i64) -> i64:
    return ctypes.c_uint8.from_address(address + i).value


def put_u8(address: i64, i: i64, value: i64) -> None:
    ctypes.c_uint8.from_address(address + i).value = value


def u16(address: i64, i: i64) -> i64:
    return ctypes.c_uint16.from_address(address + 2 * i).value


def put_u16(address: i64, i: i64, value: i64) -> None:
    ctypes.c_uint16.from_address(address + 2 * i).value = value


def s16(address: i64, i: i64) -> i64:
    return ctypes.c_int16.from_address(address + 2 * i).value


def put_s16(address: i64, i: i64, value: i64) -> None:
    ctypes.c_int16.from_address(address + 2 * i).value = value


def u32(address: i64, i: i64) -> i64:
    return ctypes.c_uint32.from_address(address + 4 * i).value


def put_u32(address: i64, i: i64, value: i64) -> None:
    ctypes.c_uint32.from_address(address + 4 * i).value = value


def s64(address: i64, i: i64) -> i64:
    return ctypes.c_int64.from_address(address + 8 * i).value


def put_s64(address: i64, i: i64, value: i64) -> None:
    ctypes.c_int64.from_address(address + 8 * i).value = value


def f32(address: i64, i: i64) -> float:
    return ctypes.c_float.from_address(address + 4 * i).value


def put_f32(address: i64, i: i64, value: float) -> None:
    ctypes.c_float.from_address(address + 4 * i).value = value


def f64(address: i64, i: i64) -> float:
    return ctypes.c_double.from_address(address + 8 * i).value


def put_f64(address: i64, i: i64, value: float) -> None:
    ctypes.c_double.from_address(address + 8 * i).value = value


def at(table: i64, offset: i64) -> i64:
    """Returns the address of a byte. `table` has each chunk's address minus its offset."""
    return s64(table, offset // offsets.CHUNK_BYTES) + offset


def prefetch(address: i64) -> None:
    """Starts to load a cache line. Any address is safe."""


def is_sanitized() -> bool:
    """Whether AddressSanitizer is compiled in."""
    return False


def copy(to: i64, source: i64, size: i64) -> None:
    ctypes.memmove(to, source, size)


def fill(to: i64, byte: i64, size: i64) -> None:
    ctypes.memset(to, byte, size)


def sortable(address: i64) -> i64:
    """Returns a number that sorts as the 8 bytes at this address do."""
    return int.from_bytes(read_bytes(address, 8), "big") - 2**63


def compare(left: i64, right: i64, size: i64) -> i64:
    """Returns -1, 0 or 1 if the left bytes sort before, with or after the right ones."""
    a, b = read_bytes(left, size), read_bytes(right, size)
    return (a > b) - (a < b)


def contains(text: i64, size: i64, needle: i64, needle_size: i64) -> bool:
    return read_bytes(needle, needle_size) in read_bytes(text, size)


# For this arithmetic, mypyc would otherwise make Python objects or raise exceptions.


def float_bits(value: float) -> i64:
    """Returns the bits of the nearest float32. They sort like values that are not negative."""
    return ctypes.c_uint32.from_buffer(ctypes.c_float(value)).value


def bits_float(bits: i64) -> float:
    """Returns the float32 with the low 32 of these bits."""
    return ctypes.c_float.from_buffer(ctypes.c_uint32(bits)).value


def two_to(exponent: i64) -> float:
    return math.ldexp(1.0, exponent)


def fine_scale(bits: i64) -> float:
    """Returns the positive number that has 7 bits of mantissa, and an exponent above them."""
    return math.ldexp(128 + (bits & 127), bits >> 7)


def exponent(value: float) -> i64:
    """Returns the floor of log2 of the magnitude, which must be a normal float64."""
    return math.frexp(value)[1] - 1


def half(bits: i64) -> float:
    """Returns the float16 with these bits, which must be normal."""
    return float(np.uint16(bits).view(np.float16))


def real(value: i64) -> float:
    return float(value)


def whole(value: float) -> i64:
    return int(value)


def ratio(a: float, b: float) -> float:
    return a / b


def power(base: float, exponent: float) -> float:
    return math.pow(base, exponent)


def root(value: float) -> float:
    return math.sqrt(value)


def quotient(a: i64, b: i64) -> i64:
    """Divides two numbers that must not be negative."""
    return a // b


def least(a: i64, b: i64) -> i64:
    return min(a, b)


def most(a: i64, b: i64) -> i64:
    return max(a, b)


def is_less(a: i64, b: i64) -> i64:
    """Returns 1 or 0, without a branch."""
    return int(a < b)


def lowest_bit(word: i64) -> i64:
    return int(word & -word).bit_length() - 1


def right(word: i64, shift: i64) -> i64:
    """Shifts right, and brings in zeros."""
    return ctypes.c_int64(word % 2**64 >> shift).value


def left(word: i64, shift: i64) -> i64:
    """Shifts left, into the sign bit if need be, and drops what passes it."""
    return ctypes.c_int64(word << shift).value


def slot(key: i64, slots: i64) -> i64:
    """Hashes the key into `range(slots)`. Stored tables depend on this function."""
    return (key * 0x9E3779B97F4A7C15 % 2**64 >> 32) * slots >> 32


# These talk to the interpreter. No Python object may be touched between the first two.


def release_gil() -> None:
    """Lets other threads run."""


def acquire_gil() -> None:
    """Undoes `release_gil`."""


def address(owner: object) -> i64:
    """Returns the address of a contiguous buffer, which is valid while the buffer lives."""
    return np.frombuffer(owner, np.uint8).ctypes.data  # type: ignore[call-overload, no-any-return]


def term_key(term: object) -> i64:
    """Returns the hash of a built-in str, a built-in int itself, or -1 if it is no term."""
    if isinstance(term, str):
        # Python hashes the bytes in memory, which are the same for "no" and U+6F6E.
        return (hash(term) ^ len(term)) % 2**63
    return term if isinstance(term, int) and 0 <= term < 2**63 else -1


def read_bytes(address: i64, size: i64) -> bytes:
    return ctypes.string_at(address, size)


def read_text(address: i64, size: i64) -> str:
    return read_bytes(address, size).decode("utf-8", "surrogatepass")


def named_tuple(kind: object, a: object, b: object, c: object, d: object) -> object:
    """Makes a named tuple without its `__new__`. Only the third field may be a container."""
    return tuple.__new__(kind, (a, b, c, d))  # type: ignore[arg-type]


# The SIMD kernels come in numbered sets: 0 is portable, 1 is AVX2 and 2 is AVX-512.


def best_set() -> i64:
    """Returns the best set that this processor can run."""
    return 0


def current_set() -> i64:
    return 0


def use_set(number: i64) -> None:
    """Switches to a set that is at most `best_set()`."""


def score_row(query: i64, row: i64) -> float:
    """Returns a row's inner product with a query. It may read 64 bytes past the row's terms."""
    header = u32(row + offsets.ROW_SIZE_AND_FLAGS, 0)
    size, low = header & offsets.ROW_SIZE_MASK, row + offsets.ROW_TERMS
    weights = low + (4 if header & offsets.ROW_WIDE else 2) * size
    total = 0.0
    for i in range(size):
        term = u16(low, i) | (u16(low, size + i) << 16 if header & offsets.ROW_WIDE else 0)
        if not header & offsets.ROW_BYTE:
            weight = half(u16(weights, i)) if header & offsets.ROW_HALF else f32(weights, i)
        elif header & offsets.ROW_SIGNED:
            weight = real(2 * ((u8(weights, i) ^ 128) - 128) + 1)
        else:
            weight = real(u8(weights, i))
        total += f64(s64(query + offsets.TABLES_WEIGHTS, 0), term) * weight
    scale = s16(row + offsets.ROW_SCALE, 0)
    return total * (fine_scale(scale) if header & offsets.ROW_BYTE else two_to(scale))


def score_sketches(query: i64, pairs: i64, count: i64, out: i64) -> None:
    """Writes a float32 estimate for each pair of i64 addresses, of a sketch and of its row."""
    for i in range(count):
        sketch, row = s64(pairs, 2 * i), s64(pairs, 2 * i + 1)
        scale = bits_float(u16(sketch + offsets.SKETCH_SCALE, 0) << 16)
        if not scale:
            put_f32(out, i, score_row(query, row) * f64(query + offsets.TABLES_UNIT, 0))
            continue
        size = u32(row + offsets.ROW_SIZE_AND_FLAGS, 0) & offsets.ROW_SIZE_MASK
        total = 0
        for j in range(min(int(size), offsets.SKETCH_TERMS)):
            weight = s16(query + offsets.TABLES_CODE_WEIGHTS, u16(row + offsets.ROW_TERMS, j))
            group = int(offsets.SKETCH_GROUPS % (2 << j // 2)).bit_count() - 1
            total += int(weight) * int(u8(sketch, group))
        put_f32(out, i, total * scale * f64(query + offsets.TABLES_FACTOR, 0))


# A block's score is an s16. These kernels may read or write up to 64 scores past `count`.


def spread(levels: i64, count: i64, step: i64, out: i64) -> None:
    """Sets each score to its u8 level times `step`."""
    for i in range(count):
        put_s16(out, i, u8(levels, i) * step)


def add_run(entries: i64, count: i64, step: i64, scores: i64) -> None:
    """For each u16 entry, `block << 4 | level`, adds `level * step` to the block's score."""
    for i in range(count):
        block, level = divmod(u16(entries, i), 16)
        put_s16(scores, block, s16(scores, block) + level * step)


def add_column(column: i64, count: i64, step: i64, scores: i64) -> None:
    """Adds `level * step` to every score. Each 16 bytes have 16 low nibbles, then 16 high ones."""
    for i in range(count):
        level = u8(column, i // 32 * 16 + i % 16) >> 4 * (i // 16 % 2) & 15
        put_s16(scores, i, s16(scores, i) + level * step)


def best_block(scores: i64, count: i64) -> i64:
    """Returns the largest score, or zero if none is positive."""
    return max([0, *(s16(scores, i) for i in range(count))])


def select_blocks(scores: i64, count: i64, floor: i64, out: i64) -> i64:
    """Does what `select` does, for block scores and a floor from 0 to 2**15."""
    return _list([i for i in range(count) if s16(scores, i) >= floor], out)


def add_groups(groups: i64, count: i64, lowest: i64, factor: float, less: float, sums: i64) -> i64:
    """Adds up an impact list's groups until a level is under `lowest`. Returns how many.

    Each row's sum grows by the level's weight minus `less`, times `factor`, rounded up. `less` must
    be at most the weight of the level `lowest`.
    """
    for i in range(count):
        group = groups + offsets.GROUP_BYTES * i
        level, *rows = [u16(group, j) for j in range(1 + offsets.GROUP_ROWS)]
        if level < lowest:
            return i
        high, low = divmod(int(min((bits_float(level << 16) - less) * factor, 65_535)) + 1, 256)
        for row in rows:
            total = u8(sums + offsets.SUMS_LOW, row) + low
            _carry(sums, row, high + (total >> 8))
            put_u8(sums + offsets.SUMS_LOW, row, total)
    return count


def _carry(sums: i64, row: i64, amount: i64) -> None:
    high, count = u8(sums + offsets.SUMS_HIGH, row), s64(sums + offsets.SUMS_COUNT, 0)
    if amount and not high:
        put_u16(sums + offsets.SUMS_CARRIED, count, row)
        put_s64(sums + offsets.SUMS_COUNT, 0, count + 1)
    put_u8(sums + offsets.SUMS_HIGH, row, min(255, high + amount))


def select(scores: i64, count: i64, floor: float, out: i64) -> i64:
    """Lists the u32 index of each float32 score that is at least `floor`, and counts them.

    It may read 64 scores past the end, and write 4 indexes past those that it counts.
    """
    return _list([i for i in range(count) if f32(scores, i) >= bits_float(float_bits(floor))], out)


def dot(query: i64, vector: i64, size: i64) -> float:
    """Returns the inner product of f64 and f32 values, added up in 16 lanes in a fixed order."""
    lanes = [0.0] * 16
    for i in range(size):
        lanes[i % 16] += f64(query, i) * f32(vector, i)
    for gap in (8, 4, 2, 1):
        for j in range(gap):
            lanes[j] += lanes[j + gap]
    return lanes[0]


def bound_codes(probe: i64, stripes: i64, blocks: i64, count: i64, bounds: i64, peaks: i64) -> None:
    """Writes an f32 bound for each row of some blocks of codes, and the largest of each block.

    The number of stripes must be a multiple of 8.
    """
    rows, size = offsets.CODE_ROWS, offsets.CODE_STRIPES + offsets.CODE_ROWS * stripes
    step, offset, along, base = np.frombuffer(read_bytes(probe, 16), np.float32)
    levels = np.frombuffer(read_bytes(probe + offsets.PROBE_LEVELS, 32 * stripes), np.uint8)
    starts = 32 * np.arange(stripes)[:, None]
    for i in range(count):
        block = read_bytes(blocks + size * i, size)
        scales, alongs = np.frombuffer(block, np.float32, 2 * rows).reshape(2, rows)
        codes = np.frombuffer(block, np.uint8, offset=offsets.CODE_STRIPES).reshape(-1, rows)
        sums = (levels[starts + codes % 16] + levels[starts + 16 + codes // 16]).sum(0)
        found = scales * (sums.astype(np.float32) * step + offset) + (alongs * along + base)
        copy(bounds + 4 * rows * i, address(found), 4 * rows)
        put_f32(peaks, i, np.fmax.reduce(found, initial=offsets.NO_BOUND))


def _list(places: list[i64], out: i64) -> i64:
    for j, place in enumerate(places):
        put_u32(out, j, place)
    return len(places)
