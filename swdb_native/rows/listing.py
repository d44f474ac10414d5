"""Copies the entries of stored rows into arrays, so that the rows can be written again."""

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits, segments
from swdb_native.rows import rows


def count_entries(addresses: object, count: i64, starts: object) -> None:
    """For the rows at these i64 addresses, writes the `count + 1` i64 bounds of their entries."""
    given, out = c.address(addresses), c.address(starts)
    c.put_s64(out, 0, 0)
    for i in range(count):
        c.put_s64(out, i + 1, c.s64(out, i) + rows.size_of(c.s64(given, i)))


def list_entries(addresses: object, count: i64, terms: object, weights: object) -> None:
    """Writes the rows' terms as i64 and their weights as f64, end to end."""
    given, to_terms, to_weights = c.address(addresses), c.address(terms), c.address(weights)
    place: i64 = 0
    c.release_gil()
    for i in range(count):
        row = c.s64(given, i)
        for j in range(rows.size_of(row)):
            c.put_s64(to_terms, place, rows.term_of(row, j))
            c.put_f64(to_weights, place, rows.weight_of(row, j))
            place += 1
    c.acquire_gil()


def mark_terms(segment: i64, live: i64, used: object) -> None:
    """Sets the byte of each term that a row in the bitmap `live` has. 0 stands for all rows."""
    out = c.address(used)
    c.release_gil()
    for i in range(segments.row_count(segment)):
        if not live or bits.has(live, i):
            row = rows.row_at(segment, i)
            for j in range(rows.size_of(row)):
                c.put_u8(out, rows.term_of(row, j), 1)
    c.acquire_gil()
