"""The offsets and sizes that the C kernels share with Python.

This file is their only source: the build passes each one to the C compiler as a macro. Each group
belongs to the module that its comment names, and other modules go through that one's accessors.
"""

from typing import Final

# `base/chunked.py` owns this.
CHUNK_BYTES: Final = (4 << 20) - 256

# `rows/rows.py` owns these. The first three are byte offsets in a row.
ROW_SIZE_AND_FLAGS: Final = 8  # u32
ROW_SCALE: Final = 14  # i16
ROW_TERMS: Final = 16  # u16[]
ROW_SIZE_MASK: Final = (1 << 24) - 1
ROW_WIDE: Final = 1 << 24  # Some term needs more than 16 bits.
ROW_HALF: Final = 2 << 24  # The weights are float16, not float32.
ROW_SIGNED: Final = 4 << 24  # Some weight is negative.
ROW_BYTE: Final = 64 << 24  # The weights are single bytes.

# `wave/sketches.py` owns these.
SKETCH_TERMS: Final = 88
SKETCH_SCALE: Final = 9  # This is the byte offset of a u16.
# Bit i is set if entry 2i of a row is the first of those that share a level.
SKETCH_GROUPS: Final = 0x101041044B
SKETCH_TAIL: Final = 7  # This level is the first for the entries in the third cache line.

# `impacts/lists.py` owns these.
GROUP_ROWS: Final = 7
GROUP_BYTES: Final = 2 + 2 * GROUP_ROWS

# `impacts/accumulator.py` owns these byte offsets in the sums of one window of rows.
SUMS_LOW: Final = 0  # u8[65536]: the low byte of each sum, which is all that most postings touch.
SUMS_HIGH: Final = 65536  # u8[65536]: the high byte of each sum, which stops at 255.
SUMS_CARRIED: Final = 2 * 65536  # u16[65536]: the rows whose sum has reached 256, in any order.
SUMS_COUNT: Final = 4 * 65536 + 64  # i64: how many such rows there are.
SUMS_NOTES: Final = SUMS_COUNT + 8  # u32[]: room in which the kernel notes overflows.
SUMS_BYTES: Final = 5 * 65536

# `dense/codes.py` owns these. The last two are byte offsets in a block.
CODE_ROWS: Final = 32
CODE_ALONG: Final = 4 * CODE_ROWS
CODE_STRIPES: Final = 8 * CODE_ROWS

# `dense/bounds.py` owns these. A *probe* is a dense query, prepared for one segment's codes.
PROBE_TOP_LEVEL: Final = 15  # The sum of 16 levels must fit a byte.
NO_BOUND: Final = -9  # This is the peak of a block that has no dense vector.
PROBE_STEP: Final = 0  # f32
PROBE_OFFSET: Final = 4  # f32
PROBE_ALONG: Final = 8  # f32
PROBE_BASE: Final = 12  # f32
PROBE_LEVELS: Final = 64  # u8[16] for each four bits of a code: the level that those bits select.

# `scoring/lookup.py` owns these byte offsets in a query's look-up tables.
TABLES_KEYS: Final = 0  # u16[2][64]: a cuckoo table of codes that is small enough for registers.
TABLES_KEY_WEIGHTS: Final = 256  # i16[2][64]: the weights of those codes.
TABLES_BLOOM: Final = 512  # u16[2][64]: the sets of the terms' bits 0 to 9, and 6 to 15.
TABLES_LOW_BITS: Final = 768  # u8[16]: the set of their bits 0 to 6.
TABLES_HIGH_BITS: Final = 784  # u8[16]: the set of their bits 7 to 13.
TABLES_WEIGHTS: Final = 800  # i64: the address of an f64 weight for every term.
TABLES_MULTIPLIER: Final = 808  # i64: the cuckoo table's second hash, or 0 if the codes do not fit.
TABLES_FACTOR: Final = 816  # f64: turns a sketch's integer sum into an estimate.
TABLES_UNIT: Final = 824  # f64: turns a score into an estimate.
TABLES_LAYERS: Final = 832  # i64: how many layers of `TABLES_SHUFFLES` are in use.
TABLES_LOADS: Final = 840  # u8[16]: how many codes have each value in their low four bits.
# u8[TABLES_MOST_LAYERS][4][16]: indexed by a code's low four bits, the two bytes of the code and
# then the two bytes of its weight.
TABLES_SHUFFLES: Final = 896
TABLES_MOST_LAYERS: Final = 14
TABLES_PRESENT: Final = 1792  # u8[65536]: whether some query term has these low 16 bits.
TABLES_CODE_WEIGHTS: Final = TABLES_PRESENT + 65536  # i16[65536]: the weight of each code.
TABLES_BYTES: Final = TABLES_CODE_WEIGHTS + 2 * 65536 + 64
