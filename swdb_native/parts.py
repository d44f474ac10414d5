"""A part of a wave segment's list: up to 4,096 postings in blocks, and the blocks' summaries.

Summaries are stored by term, so that a query reads only the entries of its own terms. A part is:

    buckets   a hash table of runs. Each bucket is four i64: code, scale, start and length of a run
    levels    a u8 for each block: its weight for the list's own term, in 1/255 of the part's top
    starts    a u16 for each block and one more, unless every block is one posting
    postings  row numbers, bit-packed, in block order
    entries   u16 `block << 4 | level`, in runs of one code. The weight is (level + 1) / 16 of the
              run's scale
"""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native import layout
from swdb_native.bits import put_packed
from swdb_native.clustering import Clustering
from swdb_native.layout import LOW_32, NO_CODE, PART_POSTINGS, SKETCH_BYTES, SKETCH_TERMS
from swdb_native.memory import Scratch
from swdb_native.sketches import code_of, level_of, step_of

BUCKET_BYTES: Final = 32
_MOST_ENTRIES: Final = PART_POSTINGS * SKETCH_TERMS
# An entry is worth its weight times this power of its term's mass in the part: a term that is
# common in a list is likely to be in a query that reaches the list.
_MASS_POWER: Final = 0.25
# Worths are sorted into classes by the high bits of their float32: 64 to each doubling.
_CLASS_SHIFT: Final = 17
_CLASSES: Final = 1 << 31 - _CLASS_SHIFT


def levels_at(part: i64) -> i64:
    return BUCKET_BYTES * c.u32(part, layout.PART_BUCKETS)


def starts_at(part: i64) -> i64:
    return levels_at(part) + c.u16(part, layout.PART_BLOCKS)


def postings_at(part: i64) -> i64:
    blocks = c.u16(part, layout.PART_BLOCKS)
    return starts_at(part) + c.is_less(blocks, c.u16(part, layout.PART_SIZE)) * (2 * blocks + 2)


def entries_at(part: i64, width: i64) -> i64:
    return postings_at(part) + (c.u16(part, layout.PART_SIZE) * width + 7 >> 3) + 1 & -2


def bucket_at(part: i64, code: i64) -> i64:
    return BUCKET_BYTES * c.slot(code, c.u32(part, layout.PART_BUCKETS))


def find_run(bucket: i64, code: i64) -> i64:
    """The run of a code, or zero. Whether there is one is a coin toss, so nothing branches."""
    run: i64 = 0
    for i in range(i64(4)):
        slot = c.s64(bucket, i)
        run |= slot & -c.is_less(slot & 0xFFFF ^ code, 1)
    return run


def run_scale(run: i64) -> float:
    return c.bits_float(run & 0xFFFF0000)


def run_start(run: i64) -> i64:
    return run >> 32 & (1 << 18) - 1


def run_length(run: i64) -> i64:
    return run >> 50


def most_bytes(parts: int, postings: int) -> int:
    """An upper bound on the size of some parts."""
    return 64 * parts + postings * (8 + SKETCH_TERMS * 14)


@final
class PartWriter:
    """Builds parts on one thread. An entry is `weight bits << 32 | block << 16 | code`."""

    def __init__(self, segment: i64, block_size: i64, energy: float) -> None:
        self.sketches = c.s64(segment, layout.SEGMENT_SKETCHES)
        self.width = c.s64(segment, layout.SEGMENT_WIDTH)
        self.largest = c.f64(segment, layout.SEGMENT_LARGEST)
        self.energy = energy
        self.clustering = Clustering(self.sketches, block_size)
        self.memory = Scratch()
        self.entries = self.memory.reserve(8 * _MOST_ENTRIES + 4 * _CLASSES + 20 * 65536 + 64)
        self.class_mass = self.entries + 8 * _MOST_ENTRIES + 8
        # By code. All three are zero between parts.
        self.mass = self.class_mass + 4 * _CLASSES
        self.runs = self.mass + 4 * 65536
        self.places = self.runs + 8 * 65536
        # The codes that occur in the part.
        self.codes = self.places + 4 * 65536
        self.code_count: i64 = 0

    def write(self, jobs: object, count: i64, parts: object, out: object, sizes: object) -> None:
        """Writes parts end to end to zeroed memory, and completes their descriptors.

        A job is two i64: the address of the part's sorted postings, and the list's key.
        """
        given, described = c.address(jobs), c.address(parts)
        place, written = c.address(out), c.address(sizes)
        c.release_gil()
        for i in range(count):
            part = described + layout.PART_BYTES * i
            own_code = code_of(c.s64(given, 2 * i + 1))
            size = self.write_part(c.s64(given, 2 * i), own_code, part, place)
            c.put_s64(written, i, size)
            place += size
        c.acquire_gil()

    def write_part(self, postings: i64, own_code: i64, part: i64, out: i64) -> i64:
        size = c.u16(part, layout.PART_SIZE)
        total = 0.0
        for i in range(size):
            total += c.bits_float(c.s64(postings, i) >> 32)
        c.put_f32(part, layout.PART_TOP, c.bits_float(c.s64(postings, 0) >> 32))
        c.put_f32(part, layout.PART_MEAN, c.ratio(total, c.real(size)))
        blocks = self.clustering.run(postings, size, own_code)
        c.put_u16(part, layout.PART_BLOCKS, blocks)
        kept = self.prune(self.summarise(postings, size, blocks, own_code))
        self.write_buckets(kept, part, out)
        self.write_blocks(postings, part, out)
        end = entries_at(part, self.width)
        return end + 2 * self.write_entries(kept, part, out, out + end)

    def summarise(self, postings: i64, size: i64, blocks: i64, own_code: i64) -> i64:
        """Lists each block's largest weight for each code, as a share of the segment's largest."""
        entries, starts, places = self.entries, self.clustering.starts, self.places
        count: i64 = 0
        for block in range(blocks):
            first, end = c.u16(starts, block), c.u16(starts, block + 1)
            opening = count
            for i in range(first, end):
                ahead = self.sketch(postings, c.least(i + 8, size - 1))
                c.prefetch(ahead)
                c.prefetch(ahead + 64)
                sketch = self.sketch(postings, i)
                step = c.ratio(step_of(sketch), self.largest)
                for group in range(i64(SKETCH_TERMS >> 2)):
                    weight = c.float_bits(step * c.real(level_of(sketch, 4 * group)))
                    for j in range(i64(4)):
                        code = c.u16(sketch, 4 * group + j)
                        c.put_s64(entries, count, weight << 32 | block << 16 | code)
                        count += c.is_less(
                            0, c.least(code ^ own_code, c.least(code ^ NO_CODE, weight))
                        )
            if end - first > 1:
                count = _keep_largest(entries, opening, count, places)
        return count

    def sketch(self, postings: i64, i: i64) -> i64:
        return c.at(self.sketches, SKETCH_BYTES * (c.s64(postings, i) & LOW_32))

    def prune(self, count: i64) -> i64:
        """Keeps the worthiest entries that hold the share `energy` of the mass."""
        entries, mass, codes = self.entries, self.mass, self.codes
        distinct: i64 = 0
        for i in range(count):
            entry = c.s64(entries, i)
            code = entry & 0xFFFF
            c.put_u16(codes, distinct, code)
            distinct += c.is_less(c.u32(mass, code), 1)
            c.put_f32(mass, code, c.f32(mass, code) + c.bits_float(entry >> 32))
        # A float's bits are close to its logarithm, so powers and products are cheap in them.
        for i in range(distinct):
            code = c.u16(codes, i)
            c.put_u32(mass, code, c.whole(c.real(c.u32(mass, code)) * _MASS_POWER))
        lowest = self.lowest_class(count)
        kept: i64 = 0
        for i in range(count):
            entry = c.s64(entries, i)
            c.put_s64(entries, kept, entry)
            kept += 1 - c.is_less(_class_of(entry, mass), lowest)
        for i in range(distinct):
            c.put_u32(mass, c.u16(codes, i), 0)
        return kept

    def lowest_class(self, count: i64) -> i64:
        if self.energy >= 1 or count == 0:
            return 0
        # A sample is enough. The stride is odd, so that it meets every place in a sketch.
        stride = count >> 12 | 1
        total = 0.0
        low: i64 = _CLASSES
        high: i64 = 0
        for i in range(c.quotient(count, stride)):
            entry = c.s64(self.entries, i * stride)
            worth, weight = _class_of(entry, self.mass), c.bits_float(entry >> 32)
            c.put_f32(self.class_mass, worth, c.f32(self.class_mass, worth) + weight)
            total += weight
            low, high = c.least(low, worth), c.most(high, worth)
        wanted = total * self.energy
        lowest = high + 1
        while wanted > 0 and lowest > low:
            lowest -= 1
            wanted -= c.f32(self.class_mass, lowest)
        c.fill(self.class_mass + 4 * low, 0, 4 * (high + 1 - low))
        return lowest

    def write_buckets(self, kept: i64, part: i64, out: i64) -> None:
        """Fills the hash table. A full bucket drops its shortest run, to keep look-ups one read."""
        entries, runs, codes = self.entries, self.runs, self.codes
        distinct: i64 = 0
        for i in range(kept):
            entry = c.s64(entries, i)
            code = entry & 0xFFFF
            run = c.s64(runs, code)
            c.put_u16(codes, distinct, code)
            distinct += c.is_less(run, 1)
            c.put_s64(runs, code, (run & ~LOW_32) + (1 << 32) | c.most(run & LOW_32, entry >> 32))
        self.code_count = distinct
        c.put_u32(part, layout.PART_BUCKETS, distinct * 3 // 8 + 1)
        for i in range(distinct):
            code = c.u16(codes, i)
            run = c.s64(runs, code)
            # A block may hold a code twice, when two of its terms share it.
            run = c.least(run >> 32, PART_POSTINGS) << 50 | run + 0xFFFF & 0xFFFF0000 | code
            c.put_s64(runs, code, 0)
            bucket = out + bucket_at(part, code)
            for j in range(i64(4)):
                slot = c.s64(bucket, j)
                c.put_s64(bucket, j, c.most(slot, run))
                run = c.least(slot, run)

    def write_blocks(self, postings: i64, part: i64, out: i64) -> None:
        starts, blocks = self.clustering.starts, c.u16(part, layout.PART_BLOCKS)
        levels, packed = out + levels_at(part), out + postings_at(part)
        per_level = c.ratio(255.0, c.f32(part, layout.PART_TOP))
        for block in range(blocks):
            heaviest: i64 = 0
            for i in range(c.u16(starts, block), c.u16(starts, block + 1)):
                heaviest = c.most(heaviest, c.s64(postings, i))
                put_packed(packed, i, self.width, c.s64(postings, i) & LOW_32)
            level = c.whole(c.bits_float(heaviest >> 32) * per_level + 0.5)
            c.put_u8(levels, block, c.most(level, 1))
        c.copy(out + starts_at(part), starts, postings_at(part) - starts_at(part))

    def write_entries(self, kept: i64, part: i64, buckets: i64, out: i64) -> i64:
        runs, entries = self.runs, self.entries
        slots = 4 * c.u32(part, layout.PART_BUCKETS)
        total: i64 = 0
        for i in range(slots):
            run = c.s64(buckets, i)
            if run:
                run |= total << 32
                c.put_s64(buckets, i, run)
                c.put_s64(runs, run & 0xFFFF, run)
                total += run_length(run)
        for i in range(kept):
            entry = c.s64(entries, i)
            run = c.s64(runs, entry & 0xFFFF)
            if run_length(run):
                level = c.whole(c.ratio(16 * c.bits_float(entry >> 32), run_scale(run)) - 0.5)
                c.put_u16(out, run_start(run), entry >> 12 & 0xFFF0 | level)
                c.put_s64(runs, entry & 0xFFFF, run + (1 << 32) - (1 << 50))
        for i in range(self.code_count):
            c.put_s64(runs, c.u16(self.codes, i), 0)
        return total


def _class_of(entry: i64, mass: i64) -> i64:
    return (entry >> 32) + c.u32(mass, entry & 0xFFFF) >> _CLASS_SHIFT


def _keep_largest(entries: i64, first: i64, end: i64, places: i64) -> i64:
    """Leaves one entry for each code. Returns the new end."""
    count = first
    for i in range(first, end):
        entry = c.s64(entries, i)
        place = c.u32(places, entry & 0xFFFF)
        if place:
            c.put_s64(entries, place - 1, c.most(entry, c.s64(entries, place - 1)))
        else:
            c.put_s64(entries, count, entry)
            count += 1
            c.put_u32(places, entry & 0xFFFF, count)
    for i in range(first, count):
        c.put_u32(places, c.s64(entries, i) & 0xFFFF, 0)
    return count
