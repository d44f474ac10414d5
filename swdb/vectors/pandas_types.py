"""Recognises pandas' objects without importing pandas, which is optional and slow to import.

A program that holds such an object has imported pandas already, so `sys.modules` has it.
"""

from __future__ import annotations

import math
import sys
from typing import Any


def is_missing(value: object) -> bool:
    """Returns whether the value is None, `pandas.NA` or `pandas.NaT`."""
    pandas = sys.modules.get("pandas")
    return (
        value is None
        or value is getattr(pandas, "NA", None)
        or value is getattr(pandas, "NaT", None)
    )


def is_column(value: object) -> bool:
    """Returns whether the value is a Series, an Index, or an array such as `unique()` gives."""
    extensions = sys.modules.get("pandas.api.extensions")
    if extensions is None:
        return False
    pandas = sys.modules.get("pandas")
    kinds = [getattr(pandas, "Series", ()), getattr(pandas, "Index", ())]
    return isinstance(value, (*kinds, getattr(extensions, "ExtensionArray", ())))


def is_table(value: object) -> bool:
    """Returns whether the value is a data frame, or a table of Polars or Arrow."""
    return hasattr(type(value), "columns") and hasattr(type(value), "shape")


def cells_of(column: Any) -> list[Any]:
    """Lists a column of texts, dicts or vectors by position, whatever its index is.

    pandas marks a missing text or object with NaN, so a NaN in one of its columns becomes None.
    """
    if type(column) is not list and is_column(column):
        return [None if isinstance(x, float) and math.isnan(x) else x for x in column]
    return list(column)
