"""Where things lie in memory. `docs/format.md` describes the stored structures."""

from typing import Final

# A stored array is cut into chunks of this size. A piece of variable length, such as a row, never
# crosses from one chunk to the next, and leaves room for a SIMD load that starts at its last byte.
CHUNK_BYTES: Final = (4 << 20) - 256
SLACK: Final = 64

# A span says where a piece is: `size << SPAN_SHIFT | offset`.
SPAN_SHIFT: Final = 40
SPAN_OFFSET: Final = (1 << SPAN_SHIFT) - 1
LOW_32: Final = (1 << 32) - 1

# A row: i64 serial, u32 size and flags, u16 bytes of the id, i16 exponent; the low 16 bits of each
# term; if wide, their high 16 bits; the weights, each to be multiplied by 2**exponent; the id; and
# a u32 signature of all that. Entries are sorted heaviest first, so a prefix is a row's top terms.
ROW_HEADER: Final = 16
ROW_SIGNATURE: Final = 4
MAX_TERMS: Final = 1 << 18  # Of any vector, so that a row fits one chunk.
ROW_SIZE_MASK: Final = (1 << 24) - 1
ROW_WIDE: Final = 1 << 24
ROW_HALF: Final = 2 << 24  # The weights are float16, not float32.
ROW_SIGNED: Final = 4 << 24  # Some weight is negative.
ROW_ROUNDED: Final = 8 << 24  # The weights were written with more precision than float32 has.
ROW_TEXT_ID: Final = 16 << 24  # The id is UTF-8, not a little-endian signed integer.
ROW_PAYLOAD: Final = 32 << 24  # The record has metadata or text.

# A sketch is a row's heaviest terms in an aligned pair of cache lines: a u16 code for each; a u8
# level for each four, in 1/255 of the scale; and the scale, as the high half of a float32. Where
# rows are long, a second sketch of the next heaviest terms follows the first.
SKETCH_BYTES: Final = 128
SKETCH_TERMS: Final = 56
SKETCH_LEVELS: Final = 112
SKETCH_SCALE: Final = 126
NO_CODE: Final = 0xFFFF

# An impact list has a piece for each window of rows, so that a posting fits 16 bits.
WINDOW_ROWS: Final = (1 << 16) - 64
GROUP_BYTES: Final = 16
# A piece's header, by index: as s64, and then as u16. `impacts.py` says what they mean.
PIECE_NEXT: Final = 0
PIECE_WINDOW: Final = 4
PIECE_GROUPS: Final = 5
PIECE_TOP: Final = 6
PIECE_PRUNED: Final = 7

# A window's sums, by byte offset. `Sums` in `kernels/portable.h` is the same. It starts with the
# low byte of each row's sum, which is all that most postings touch.
SUMS_HIGH: Final = 65536  # u32[65536]: the rest of each sum.
SUMS_CARRIED: Final = 5 * 65536  # u16[65536]: the rows whose sum has reached 256, in any order.
SUMS_COUNT: Final = 7 * 65536  # i64: how many those are.
SUMS_BYTES: Final = 8 * 65536  # The rest is for the kernel's own use.

# A wave segment's list is cut by weight into parts, whose block scores fit the L1 cache.
PART_POSTINGS: Final = 4096
PART_BYTES: Final = 32
# A part's descriptor, by index: as s64, its offset in the array of lists;
PART_OFFSET: Final = 0
# as u16, its numbers of postings, blocks and buckets, and whether it is the list's last;
PART_SIZE: Final = 4
PART_BLOCKS: Final = 5
PART_BUCKETS: Final = 6
PART_LAST: Final = 7
# as f32, its largest and mean weight, and the factor that makes up for what summaries leave out.
PART_TOP: Final = 4
PART_MEAN: Final = 5
PART_BOOST: Final = 6

# A segment's descriptor is an array of i64. An array's entry is the address of its chunk table.
SEGMENT_ROWS: Final = 0
SEGMENT_ROW_DATA: Final = 1
SEGMENT_ROW_SPANS: Final = 2
SEGMENT_SERIALS: Final = 3
SEGMENT_KEYS: Final = 4
SEGMENT_KEY_DATA: Final = 5
SEGMENT_KEY_SPANS: Final = 6
SEGMENT_KEY_ROWS: Final = 7
SEGMENT_SLOTS: Final = 8
SEGMENT_DIRECTORY: Final = 9
SEGMENT_LISTS: Final = 10
SEGMENT_PARTS: Final = 11
SEGMENT_SKETCHES: Final = 12
SEGMENT_GRAPH: Final = 13
SEGMENT_DEGREE: Final = 14
SEGMENT_WIDTH: Final = 15  # The bits of a row number.
SEGMENT_DEPTH: Final = 16  # The sketches of each row.
SEGMENT_IMPACTS: Final = 17
SEGMENT_LARGEST: Final = 18  # The largest magnitude of a weight, as f64.

# A step of a plan searches one segment. As i64: the descriptor, the bitmap of the rows that may be
# hits (0 for all), the method and the whole-number settings.
STEP_SEGMENT: Final = 0
STEP_ALLOWED: Final = 1
STEP_METHOD: Final = 2
STEP_QUERY_CUT: Final = 3
STEP_N_KNN: Final = 4
STEP_HOPS: Final = 5
STEP_ORDERED: Final = 6
# As f64, the factors. `Knobs` in `swdb.segments.steps` says what all these mean.
STEP_REFUSALS: Final = 7
STEP_HEAP_FACTOR: Final = 8
STEP_LIST_FACTOR: Final = 9
STEP_SKETCH_FACTOR: Final = 10
STEP_SECOND_FACTOR: Final = 11
STEP_CUT_FACTOR: Final = 12
STEP_ESTIMATE_FACTOR: Final = 13
STEP_PRUNED_FACTOR: Final = 14
STEP_REACH: Final = 15
STEP_BYTES: Final = 128

# A plan has steps for each shape of query. The shape follows the effective number of terms: the
# square of the weights' sum over the sum of their squares.
SHAPES: Final = 3
KEYWORDS: Final = 0
EXPANDED: Final = 1
DOCUMENT: Final = 2
EXPANDED_FROM: Final = 5.0
DOCUMENT_FROM: Final = 40.0

# The methods. The first two are exact.
SCAN: Final = 0  # Scores every row.
BOUND: Final = 1  # Adds up whole impact lists, and scores the rows that might win.
ACCUMULATE: Final = 2  # Adds up their heads, and scores the rows that are likely to.
TRAVERSE: Final = 3  # SeismicWave.

# A query's tables, by byte offset. `Tables` in `kernels/portable.h` is the same.
TABLES_KEYS: Final = 0  # u16[2][64]: a cuckoo table of codes, small enough for registers.
TABLES_KEY_WEIGHTS: Final = 256  # i16[2][64]
TABLES_BLOOM: Final = 512  # u16[2][64]: the terms' bits 0 to 9, and 6 to 15, as sets.
TABLES_LOW_BITS: Final = 768  # u8[16]: their bits 0 to 6, as a set.
TABLES_HIGH_BITS: Final = 784  # u8[16]: their bits 7 to 13, as a set.
TABLES_WEIGHTS: Final = 800  # The address of an f64 for every term.
TABLES_MULTIPLIER: Final = 808  # The cuckoo table's second hash, or 0 if the codes do not fit.
TABLES_FACTOR: Final = 816  # f64: from a sketch's integer sum to an estimate.
TABLES_LAYERS: Final = 824  # How many layers of `TABLES_SHUFFLES` are in use, or 0 for none.
TABLES_LOADS: Final = 832  # u8[16]: how many codes end in each four bits.
# u8[MOST_LAYERS][4][16]: by a code's low four bits, its two bytes, and then those of its weight.
TABLES_SHUFFLES: Final = 896
MOST_LAYERS: Final = 14
TABLES_MEMBERS: Final = 1792  # u8[65536]: whether some term has these low 16 bits.
TABLES_CODE_WEIGHTS: Final = TABLES_MEMBERS + 65536  # i16[65536]
TABLES_BYTES: Final = TABLES_CODE_WEIGHTS + 2 * 65536 + 64
