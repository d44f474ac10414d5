"""The three shapes of query, each of which is calibrated and planned separately.

The shape depends on the query's effective number of terms, which is the square of the sum of its
weights divided by the sum of their squares.
"""

from typing import Final

from mypy_extensions import i64

KEYWORDS: Final = 0  # A few words.
EXPANDED: Final = 1  # A question that a model such as SPLADE has expanded.
DOCUMENT: Final = 2  # A whole passage.
SHAPES: Final = 3

# These are the effective numbers of terms at which the second and third shapes begin.
_EXPANDED_FROM: Final = 5.0
_DOCUMENT_FROM: Final = 40.0


def shape_of(total: float, squares: float) -> i64:
    """Returns the shape of a query, from the sums of its weights' magnitudes and squares."""
    if total * total < _EXPANDED_FROM * squares:
        return KEYWORDS
    if total * total < _DOCUMENT_FROM * squares:
        return EXPANDED
    return DOCUMENT
