"""The systems that a command line can name."""

import ast
from collections.abc import Sequence
from typing import Any

from tools.bench.cache import Cache
from tools.bench.corpus import Vectors
from tools.bench.systems.base import Index
from tools.bench.systems.engine import Variant, cached_index

# Each peer's package.
PEERS = {
    "seismic": "pyseismic-lsr",
    "seismic-graph": "pyseismic-lsr",
    "sindi": "pyvsag",
    "qdrant": "qdrant-edge-py",
}
VARIANTS = {
    "swdb": Variant({"precision": "float16"}),
    "swdb-defaults": Variant(strings=True),
}


def parse_variant(name: str) -> Variant:
    """Reads a name such as `swdb`, `swdb:budget=2` or `swdb-defaults:build.knn=10,idf=True`."""
    base, _, changes = name.partition(":")
    if base not in VARIANTS:
        raise ValueError(f"no system is named {name!r}; choose from {[*VARIANTS, *PEERS]}")
    pairs = [change.partition("=") for change in changes.split(",") if change]
    if not all(value for _, _, value in pairs):
        raise ValueError(f"{name!r}: write each setting as NAME=VALUE")
    settings = {setting: _literal(value) for setting, _, value in pairs}
    return Variant({**VARIANTS[base].settings, **settings}, VARIANTS[base].strings)


def load(name: str, cache: Cache, docs: Vectors) -> Sequence[Index]:
    """A system's indexes: a peer has one for each build setting that is its best somewhere."""
    match name:
        case "seismic" | "seismic-graph":
            from tools.bench.systems import seismic

            return seismic.indexes(cache, docs, graph=name == "seismic-graph")
        case "sindi":
            from tools.bench.systems import sindi

            return sindi.indexes(cache, docs)
        case "qdrant":
            from tools.bench.systems import qdrant

            return qdrant.indexes(cache, docs)
        case _:
            return [cached_index(cache, docs, parse_variant(name))]


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
