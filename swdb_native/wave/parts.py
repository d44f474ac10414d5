"""A part of a wave segment's list: up to 4,096 postings in blocks, and the blocks' summaries.

Summaries are stored by term, so that a query reads only the entries of its own terms. A part is:

    buckets   a hash table of runs. Each bucket is four i64: code, scale, start and length of a run
    levels    a u8 for each block: its weight for the list's own term, in 1/255 of the part's top
    starts    a u16 for each block and one more, unless every block is one posting
    postings  row numbers, bit-packed, in block order
    runs      for each code, u16 entries `block << 4 | level`; or, if many blocks have the code, a
              column of a nibble for every block. A weight is level / 15 of the run's scale
"""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import layout
from swdb_native.base.bits import put_packed
from swdb_native.base.layout import LOW_32, NO_CODE, PART_POSTINGS, SKETCH_TERMS
from swdb_native.base.memory import Scratch
from swdb_native.wave.clustering import Clustering
from swdb_native.wave.sketches import code_of, level_of, sketch_at, step_of

BUCKET_BYTES: Final = 32
_MOST_ENTRIES: Final = PART_POSTINGS * SKETCH_TERMS
# An entry is worth its weight times this power of its term's mass in the part: a term that is
# common in a list is likely to be in a query that reaches the list.
_MASS_POWER: Final = 0.5
# A shorter run is not worth its slot in a bucket.
_SHORTEST_RUN: Final = 3
# From one block in this many, a run becomes a column: a little larger, and far faster to add.
_COLUMN_SPARSITY: Final = 6
# Worths are sorted into classes by the high bits of their float32: 64 to each doubling.
_CLASS_SHIFT: Final = 17
_CLASSES: Final = 1 << 31 - _CLASS_SHIFT


def levels_at(part: i64) -> i64:
    return BUCKET_BYTES * c.u16(part, layout.PART_BUCKETS)


def starts_at(part: i64) -> i64:
    return levels_at(part) + c.u16(part, layout.PART_BLOCKS)


def starts_of(part: i64, data: i64) -> i64:
    """The address of the blocks' starts, or zero if every block is one posting."""
    if c.u16(part, layout.PART_BLOCKS) < c.u16(part, layout.PART_SIZE):
        return data + starts_at(part)
    return 0


def postings_at(part: i64) -> i64:
    blocks = c.u16(part, layout.PART_BLOCKS)
    return starts_at(part) + c.is_less(blocks, c.u16(part, layout.PART_SIZE)) * (2 * blocks + 2)


def entries_at(part: i64, width: i64) -> i64:
    return postings_at(part) + (c.u16(part, layout.PART_SIZE) * width + 7 >> 3) + 1 & -2


def bucket_at(part: i64, code: i64) -> i64:
    return BUCKET_BYTES * c.slot(code, c.u16(part, layout.PART_BUCKETS))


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
    """In u16 from the start of the runs."""
    return run >> 32 & (1 << 19) - 1


def run_length(run: i64) -> i64:
    """In u16, for a column too."""
    return run >> 51 & 0x7FF


def is_column(run: i64) -> bool:
    return run >> 62 != 0


def most_bytes(parts: int, postings: int) -> int:
    """An upper bound on the size of some parts."""
    return 64 * parts + postings * (8 + SKETCH_TERMS * 14)


@final
class PartWriter:
    """Builds parts on one thread. An entry is `weight bits << 32 | block << 16 | code`."""

    def __init__(self, segment: i64, block_size: i64) -> None:
        self.segment = segment
        self.width = c.s64(segment, layout.SEGMENT_WIDTH)
        self.largest = c.f64(segment, layout.SEGMENT_LARGEST)
        self.clustering = Clustering(segment, block_size)
        self.memory = Scratch()
        self.entries = self.memory.reserve(16 * _MOST_ENTRIES + 4 * _CLASSES + 21 * 65536)
        self.kept = self.entries + 8 * _MOST_ENTRIES + 8
        self.class_mass = self.kept + 8 * _MOST_ENTRIES + 8
        # By code. All three are zero between parts.
        self.mass = self.class_mass + 4 * _CLASSES
        self.runs = self.mass + 4 * 65536
        self.places = self.runs + 8 * 65536
        # The codes that occur in the part.
        self.codes = self.places + 4 * 65536
        self.code_count: i64 = 0
        self.postings = self.codes + 2 * 65536 + 64

    def write(
        self, jobs: tuple[object, object], count: i64, parts: object, out: object, sizes: object
    ) -> None:
        """Writes parts end to end to zeroed memory, and completes their descriptors.

        `jobs` has two i64 for each part, the address of its postings and its list's key, and the
        f64 share of their mass that its summaries keep.
        """
        given, energies, described = c.address(jobs[0]), c.address(jobs[1]), c.address(parts)
        place, written = c.address(out), c.address(sizes)
        c.release_gil()
        for i in range(count):
            part = described + layout.PART_BYTES * i
            # Clustering reorders postings, and the same ones may be written again.
            c.copy(self.postings, c.s64(given, 2 * i), 8 * c.u16(part, layout.PART_SIZE))
            own_code = code_of(c.s64(given, 2 * i + 1))
            size = self.write_part(own_code, c.f64(energies, i), part, place)
            c.put_s64(written, i, size)
            place += size
        c.acquire_gil()

    def write_part(self, own_code: i64, energy: float, part: i64, out: i64) -> i64:
        postings = self.postings
        size = c.u16(part, layout.PART_SIZE)
        total = 0.0
        for i in range(size):
            total += c.bits_float(c.s64(postings, i) >> 32)
        c.put_f32(part, layout.PART_TOP, c.bits_float(c.s64(postings, 0) >> 32))
        c.put_f32(part, layout.PART_MEAN, c.ratio(total, c.real(size)))
        blocks = self.clustering.run(postings, size, own_code)
        c.put_u16(part, layout.PART_BLOCKS, blocks)
        count = self.summarise(postings, size, blocks, own_code)
        kept = self.prune(count, energy)
        self.write_buckets(kept, part, out)
        self.write_blocks(postings, part, out)
        end = entries_at(part, self.width)
        return end + 2 * self.write_runs(count, kept, part, out, out + end)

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
        return sketch_at(self.segment, c.s64(postings, i) & LOW_32)

    def prune(self, count: i64, energy: float) -> i64:
        """Keeps the worthiest entries that hold the share `energy` of the mass."""
        entries, mass, codes, out = self.entries, self.mass, self.codes, self.kept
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
        lowest = self.lowest_class(count, energy)
        kept: i64 = 0
        for i in range(count):
            entry = c.s64(entries, i)
            c.put_s64(out, kept, entry)
            kept += 1 - c.is_less(_class_of(entry, mass), lowest)
        for i in range(distinct):
            c.put_u32(mass, c.u16(codes, i), 0)
        return kept

    def lowest_class(self, count: i64, energy: float) -> i64:
        if energy >= 1 or count == 0:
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
        wanted = total * energy
        lowest = high + 1
        while wanted > 0 and lowest > low:
            lowest -= 1
            wanted -= c.f32(self.class_mass, lowest)
        c.fill(self.class_mass + 4 * low, 0, 4 * (high + 1 - low))
        return lowest

    def write_buckets(self, kept: i64, part: i64, out: i64) -> None:
        """Fills the hash table. A full bucket drops its shortest run, to keep look-ups one read."""
        entries, runs, codes = self.kept, self.runs, self.codes
        distinct: i64 = 0
        for i in range(kept):
            entry = c.s64(entries, i)
            code = entry & 0xFFFF
            run = c.s64(runs, code)
            c.put_u16(codes, distinct, code)
            distinct += c.is_less(run, 1)
            c.put_s64(runs, code, (run & ~LOW_32) + (1 << 32) | c.most(run & LOW_32, entry >> 32))
        self.code_count = distinct
        useful: i64 = 0
        for i in range(distinct):
            useful += 1 - c.is_less(c.s64(runs, c.u16(codes, i)) >> 32, _SHORTEST_RUN)
        c.put_u16(part, layout.PART_BUCKETS, useful * 3 // 8 + 1)
        for i in range(distinct):
            code = c.u16(codes, i)
            run = c.s64(runs, code)
            c.put_s64(runs, code, 0)
            length = run >> 32
            if length < _SHORTEST_RUN:
                continue
            run = run + 0xFFFF & 0xFFFF0000 | code
            blocks = c.u16(part, layout.PART_BLOCKS)
            column = (blocks + 31 >> 5) * 8
            if length * _COLUMN_SPARSITY >= 4 * column:
                run |= (1 << 11 | column) << 51
            else:
                run |= length << 51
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

    def write_runs(self, count: i64, kept: i64, part: i64, buckets: i64, out: i64) -> i64:
        """A column has room for every block, so it also takes the entries that were pruned."""
        runs, total = self.runs, self.place_runs(part, buckets)
        for i in range(kept):
            entry = c.s64(self.kept, i)
            run = c.s64(runs, entry & 0xFFFF)
            if run and not is_column(run):
                c.put_u16(out, run_start(run), entry >> 12 & 0xFFF0 | _level(entry, run))
                c.put_s64(runs, entry & 0xFFFF, run + (1 << 32))
        found: i64 = 0
        for i in range(count):
            entry = c.s64(self.entries, i)
            c.put_s64(self.kept, found, entry)
            found += c.s64(runs, entry & 0xFFFF) >> 62
        for i in range(found):
            entry = c.s64(self.kept, i)
            run, block = c.s64(runs, entry & 0xFFFF), entry >> 16 & 0xFFFF
            place = out + 2 * run_start(run) + (block >> 5 << 4) + (block & 15)
            c.put_u8(place, 0, c.u8(place, 0) | _level(entry, run) << (block >> 2 & 4))
        for i in range(self.code_count):
            c.put_s64(runs, c.u16(self.codes, i), 0)
        return total

    def place_runs(self, part: i64, buckets: i64) -> i64:
        total: i64 = 0
        for i in range(4 * c.u16(part, layout.PART_BUCKETS)):
            run = c.s64(buckets, i)
            if run:
                run |= total << 32
                c.put_s64(buckets, i, run)
                c.put_s64(self.runs, run & 0xFFFF, run)
                total += run_length(run)
        return total


def _level(entry: i64, run: i64) -> i64:
    return c.least(15, c.whole(c.ratio(15 * c.bits_float(entry >> 32), run_scale(run)) + 0.5))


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
