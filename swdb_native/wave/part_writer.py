"""Builds parts: clusters their postings into blocks, and summarises and prunes the blocks."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.bits import LOW_32, put_packed
from swdb_native.base.memory import Scratch
from swdb_native.postings.keys import code_of
from swdb_native.rows.rows import size_of, weight_of
from swdb_native.wave import parts
from swdb_native.wave.clustering import Clustering
from swdb_native.wave.entries import code_at, visit

# Pruning gives each entry a priority: its weight times this power of its term's mass in the part. A
# higher power favours the terms that are common in the list, which its queries are likely to have.
_MASS_POWER: Final = 0.5
# A run with fewer entries than this is dropped, because it does not repay its slot in a bucket.
_SHORTEST_RUN: Final = 3
# A run that has one block in this many becomes a column, which is larger but far faster to add.
_COLUMN_SPARSITY: Final = 6
# This many buckets are made for each eight runs. Fewer would save room, but overflow more often.
_BUCKETS_PER_8_RUNS: Final = 3
# Priorities are sorted into classes by the high bits of their float32, with 64 to each doubling.
_CLASS_SHIFT: Final = 17
_CLASSES: Final = 1 << 31 - _CLASS_SHIFT
# The threshold of priority is estimated from about 2 to this power of the entries.
_SAMPLE_SHIFT: Final = 12


@final
class PartWriter:
    """Builds parts on one thread. A summary's entry is `weight bits << 32 | block << 16 | code`."""

    def __init__(self, segment: i64, block_size: i64) -> None:
        self.segment = segment
        self.row_bits = segments.row_bits(segment)
        self.largest = segments.largest_weight(segment)
        self.clustering = Clustering(segment, block_size)
        self.memory = Scratch()
        most_entries: i64 = parts.PART_POSTINGS * parts.SUMMARY_TERMS
        self.entries = self.memory.reserve(16 * most_entries + 4 * _CLASSES + 21 * 65536)
        self.kept = self.entries + 8 * most_entries + 8
        self.class_mass = self.kept + 8 * most_entries + 8
        # These three are indexed by code, and are all zero between one part and the next.
        self.mass = self.class_mass + 4 * _CLASSES
        self.runs = self.mass + 4 * 65536
        self.places = self.runs + 8 * 65536
        # This lists the codes that occur in the part.
        self.codes = self.places + 4 * 65536
        self.code_count: i64 = 0
        self.postings = self.codes + 2 * 65536 + 64

    def write(
        self,
        jobs: tuple[object, object],
        count: i64,
        descriptors: object,
        out: object,
        sizes: object,
    ) -> None:
        """Writes parts end to end to zeroed memory, and completes their descriptors.

        `jobs` is two arrays. The first has two i64 for each part: the address of its postings and
        its list's key. The second has the f64 share of their mass that its summaries keep.
        """
        given, energies, described = c.address(jobs[0]), c.address(jobs[1]), c.address(descriptors)
        place, written = c.address(out), c.address(sizes)
        c.release_gil()
        for i in range(count):
            part = described + parts.DESCRIPTOR_BYTES * i
            # Clustering reorders postings, and the same ones may be written again.
            c.copy(self.postings, c.s64(given, 2 * i), 8 * parts.posting_count(part))
            own_code = code_of(c.s64(given, 2 * i + 1))
            size = self.write_part(own_code, c.f64(energies, i), part, place)
            c.put_s64(written, i, size)
            place += size
        c.acquire_gil()

    def write_part(self, own_code: i64, energy: float, part: i64, out: i64) -> i64:
        postings = self.postings
        size = parts.posting_count(part)
        total = 0.0
        for i in range(size):
            total += c.bits_float(c.s64(postings, i) >> 32)
        parts.set_weights(
            part, c.bits_float(c.s64(postings, 0) >> 32), c.ratio(total, c.real(size))
        )
        blocks = self.clustering.run(postings, size, own_code)
        parts.set_block_count(part, blocks)
        count = self.summarise(postings, size, blocks, own_code)
        kept = self.prune(count, energy)
        self.write_buckets(kept, part, out)
        self.write_blocks(postings, part, out)
        end = parts.runs_offset(part, self.row_bits)
        return end + 2 * self.write_runs(count, kept, part, out, out + end)

    def summarise(self, postings: i64, size: i64, blocks: i64, own_code: i64) -> i64:
        """Lists each block's largest weight for each code, as a share of the segment's largest."""
        entries, starts, places = self.entries, self.clustering.starts, self.places
        count: i64 = 0
        for block in range(blocks):
            first, end = c.u16(starts, block), c.u16(starts, block + 1)
            opening = count
            for i in range(first, end):
                row = visit(self.segment, postings, i, size)
                for j in range(c.least(size_of(row), parts.SUMMARY_TERMS)):
                    weight = c.float_bits(c.ratio(abs(weight_of(row, j)), self.largest))
                    code = code_at(row, j)
                    c.put_s64(entries, count, weight << 32 | block << 16 | code)
                    count += c.is_less(0, c.least(code ^ own_code, weight))
            if end - first > 1:
                count = _keep_largest(entries, opening, count, places)
        return count

    def prune(self, count: i64, energy: float) -> i64:
        """Keeps the entries of highest priority that hold the share `energy` of the mass."""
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
        # A sample is enough. The stride is odd, so that it meets every place in a row.
        stride = count >> _SAMPLE_SHIFT | 1
        total = 0.0
        low: i64 = _CLASSES
        high: i64 = 0
        for i in range(c.quotient(count, stride)):
            entry = c.s64(self.entries, i * stride)
            rank, weight = _class_of(entry, self.mass), c.bits_float(entry >> 32)
            c.put_f32(self.class_mass, rank, c.f32(self.class_mass, rank) + weight)
            total += weight
            low, high = c.least(low, rank), c.most(high, rank)
        wanted = total * energy
        lowest = high + 1
        while wanted > 0 and lowest > low:
            lowest -= 1
            wanted -= c.f32(self.class_mass, lowest)
        c.fill(self.class_mass + 4 * low, 0, 4 * (high + 1 - low))
        return lowest

    def write_buckets(self, kept: i64, part: i64, out: i64) -> None:
        """Fills the hash table. A full bucket drops its shortest run, so a look-up is one read."""
        entries, runs, codes = self.kept, self.runs, self.codes
        # At first, `runs` has each code's `number of entries << 32 | largest weight's bits`.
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
        parts.set_bucket_count(part, useful * _BUCKETS_PER_8_RUNS // 8 + 1)
        for i in range(distinct):
            code = c.u16(codes, i)
            run = c.s64(runs, code)
            c.put_s64(runs, code, 0)
            length = run >> 32
            if length < _SHORTEST_RUN:
                continue
            column = parts.column_length(parts.block_count(part))
            if length * _COLUMN_SPARSITY >= 4 * column:
                run = parts.make_run(code, run & LOW_32, column, True)
            else:
                run = parts.make_run(code, run & LOW_32, length, False)
            bucket = out + parts.bucket_offset(part, code)
            for j in range(i64(parts.BUCKET_SLOTS)):
                slot = c.s64(bucket, j)
                c.put_s64(bucket, j, c.most(slot, run))
                run = c.least(slot, run)

    def write_blocks(self, postings: i64, part: i64, out: i64) -> None:
        starts, blocks = self.clustering.starts, parts.block_count(part)
        levels, packed = out + parts.levels_offset(part), out + parts.postings_offset(part)
        per_level = c.ratio(255.0, parts.top_weight(part))
        for block in range(blocks):
            heaviest: i64 = 0
            for i in range(c.u16(starts, block), c.u16(starts, block + 1)):
                heaviest = c.most(heaviest, c.s64(postings, i))
                put_packed(packed, i, self.row_bits, c.s64(postings, i) & LOW_32)
            level = c.whole(c.bits_float(heaviest >> 32) * per_level + 0.5)
            c.put_u8(levels, block, c.most(level, 1))
        c.copy(
            out + parts.starts_offset(part),
            starts,
            parts.postings_offset(part) - parts.starts_offset(part),
        )

    def write_runs(self, count: i64, kept: i64, part: i64, buckets: i64, out: i64) -> i64:
        """Writes the runs and returns their length. Columns also take the pruned entries."""
        runs, total = self.runs, self.place_runs(part, buckets)
        for i in range(kept):
            entry = c.s64(self.kept, i)
            run = c.s64(runs, entry & 0xFFFF)
            if run and not parts.is_column(run):
                parts.put_entry(out, parts.run_start(run), entry >> 16 & 0xFFFF, _level(entry, run))
                c.put_s64(runs, entry & 0xFFFF, parts.moved(run, 1))
        found: i64 = 0
        for i in range(count):
            entry = c.s64(self.entries, i)
            c.put_s64(self.kept, found, entry)
            found += i64(parts.is_column(c.s64(runs, entry & 0xFFFF)))
        for i in range(found):
            entry = c.s64(self.kept, i)
            run, block = c.s64(runs, entry & 0xFFFF), entry >> 16 & 0xFFFF
            parts.put_in_column(out + 2 * parts.run_start(run), block, _level(entry, run))
        for i in range(self.code_count):
            c.put_s64(runs, c.u16(self.codes, i), 0)
        return total

    def place_runs(self, part: i64, buckets: i64) -> i64:
        total: i64 = 0
        for i in range(parts.BUCKET_SLOTS * parts.bucket_count(part)):
            run = c.s64(buckets, i)
            if run:
                run = parts.moved(run, total)
                c.put_s64(buckets, i, run)
                c.put_s64(self.runs, parts.run_code(run), run)
                total += parts.run_length(run)
        return total


def _level(entry: i64, run: i64) -> i64:
    return c.least(15, c.whole(c.ratio(15 * c.bits_float(entry >> 32), parts.run_scale(run)) + 0.5))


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
