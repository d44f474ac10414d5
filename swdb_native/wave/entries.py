"""Reads the heaviest entries of rows, from which blocks, summaries and the graph are made."""

from typing import Final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.bits import LOW_32
from swdb_native.base.chunked import element, piece_at, span_size
from swdb_native.base.memory import prefetch_range
from swdb_native.postings.keys import code_of, list_key
from swdb_native.rows.rows import row_at, term_of, weight_of

_ROWS_AHEAD: Final = 6
_MOST_BYTES_AHEAD: Final = 768


def code_at(row: i64, i: i64) -> i64:
    """Returns the code of the list to which a row's entry i belongs."""
    return code_of(list_key(term_of(row, i), weight_of(row, i)))


def visit(segment: i64, postings: i64, i: i64, count: i64) -> i64:
    """Returns the address of the row of i64 posting i, and starts to fetch the rows after it."""
    spans = segments.row_spans(segment)
    c.prefetch(c.at(spans, 8 * (c.s64(postings, c.least(i + 2 * _ROWS_AHEAD, count - 1)) & LOW_32)))
    span = element(spans, c.s64(postings, c.least(i + _ROWS_AHEAD, count - 1)) & LOW_32)
    ahead = piece_at(segments.row_data(segment), span)
    prefetch_range(ahead, c.least(span_size(span), _MOST_BYTES_AHEAD))
    return row_at(segment, c.s64(postings, i) & LOW_32)
