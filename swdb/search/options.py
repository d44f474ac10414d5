"""Checks the options of a search."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Final

from swdb.errors import InputError, brief
from swdb.filters.matching import Selection, selection_of
from swdb.params import SearchParams, choice, count, number

DEFAULT_RECALL: Final = 0.95
# This is the dense side's share when scores are mixed. It was chosen on labelled collections.
DEFAULT_ALPHA: Final = 0.7
DEFAULT_FUSION: Final = "scores"
_FUSIONS: Final = (DEFAULT_FUSION, "rrf")


@dataclass(frozen=True, slots=True)
class Listing:
    """The options that say which part of a ranking is returned."""

    offset: int | None = None
    min_score: float = -math.inf
    group_by: str | None = None
    group_size: int = 1


@dataclass(frozen=True, slots=True)
class Fusion:
    """The options that say how a sparse and a dense ranking become one."""

    method: str
    alpha: float | None

    @property
    def dense_share(self) -> float:
        if self.alpha is not None:
            return self.alpha
        return DEFAULT_ALPHA if self.method == "scores" else 0.5


@dataclass(frozen=True, slots=True)
class Request:
    """All that a plan depends on."""

    k: int
    where: Selection | None
    recall: float
    params: SearchParams | None
    listing: Listing = Listing()


def check_request(
    k: object, where: object, recall: object, params: object, listing: Listing | None = None
) -> Request:
    if params is not None and not isinstance(params, SearchParams):
        raise InputError(f"params must be an swdb.SearchParams, not {brief(params)}")
    wanted = number("recall", recall, 1.0)
    if wanted == 0:
        raise InputError("recall must be above 0, and at most 1")
    if params is not None and wanted != DEFAULT_RECALL:
        raise InputError("give recall or params, not both: params takes the place of recall")
    return Request(count("k", k, 0), selection_of(where), wanted, params, listing or Listing())


def check_listing(
    offset: object, min_score: object, group_by: object, group_size: object
) -> Listing:
    size = count("group_size", group_size, 1)
    if group_by is None and size > 1:
        raise InputError(f"group_size={size} needs group_by, the name of a metadata field")
    return Listing(
        None if offset is None else count("offset", offset, 0),
        -math.inf if min_score is None else _score(min_score),
        None if group_by is None else check_field("group_by", group_by),
        size,
    )


def check_field(name: str, value: object) -> str:
    if isinstance(value, str) and not value.startswith("$"):
        return str.__str__(value)
    raise InputError(
        f"{name} must be the name of a metadata field, such as 'year', not {brief(value)}"
    )


def _score(value: object) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        try:
            score = float(value)
        except OverflowError:
            score = -math.inf if value < 0 else math.inf
        if not math.isnan(score):
            return score
    raise InputError(f"min_score must be a number, not {brief(value)}")


def check_fusion(fusion: object, alpha: object) -> Fusion:
    method = choice("fusion", fusion, _FUSIONS)
    return Fusion(method, None if alpha is None else number("alpha", alpha, 1.0))
