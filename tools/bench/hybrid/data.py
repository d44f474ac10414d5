"""Records and queries that have both a sparse and a dense vector."""

import argparse
import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from swdb.search.options import DEFAULT_ALPHA
from tools.bench import arguments
from tools.bench.corpus import Dense, Vector, Vectors, read_csr, split_rows


@dataclass(frozen=True)
class Pair(Vector):
    """A sparse vector with its dense one."""

    dense: Dense


@dataclass(frozen=True)
class Pairs:
    sparse: Vectors
    dense: Dense

    def __len__(self) -> int:
        return len(self.dense)

    @cached_property
    def fingerprint(self) -> str:
        return self.sparse.fingerprint + hashlib.sha256(self.dense.data).hexdigest()

    def part(self, rows: range) -> "Pairs":
        run = slice(rows.start, rows.stop)
        return Pairs(Vectors(self.sparse.name, self.sparse.matrix[run]), self.dense[run])

    def split(self) -> list[Pair]:
        both = zip(split_rows(self.sparse.matrix), self.dense, strict=True)
        return [Pair(sparse.terms, sparse.weights, dense) for sparse, dense in both]


def add_options(parser: argparse.ArgumentParser, queries: int, cached: list[str]) -> None:
    """Adds the options that every benchmark with dense vectors has."""
    arguments.add_corpus(parser)
    add = parser.add_argument
    add("queries", nargs="+", type=arguments.existing_file, metavar="QUERIES.csr")
    text = "the directory that has NAME.npy, with a dense row for each row of NAME.csr (.)"
    add("--dense", type=Path, default=Path(), metavar="DIR", help=text)
    arguments.add_cache_options(parser, cached)
    arguments.add_query_rows(parser, queries)
    add("--passes", type=arguments.positive, default=3, metavar="N", help="timed passes (3)")
    text = f"the dense side's share of swdb's scores ({DEFAULT_ALPHA})"
    add("--alpha", type=float, default=DEFAULT_ALPHA, metavar="X", help=text)


def read_pairs(path: Path, directory: Path, rows: int | None) -> Pairs:
    """Returns the first `rows` pairs, or as many as both of the files have."""
    dense = np.load(directory / f"{path.stem}.npy", mmap_mode="r")[:rows]
    sparse = read_csr(path, len(dense))
    return Pairs(sparse, np.ascontiguousarray(dense[: len(sparse)], np.float32))


def read_inputs(args: argparse.Namespace) -> tuple[Pairs, list[Pairs]]:
    """Returns the documents and the query sets that a command line names."""
    query_sets = [read_pairs(path, args.dense, args.query_rows) for path in args.queries]
    return read_pairs(args.docs, args.dense, args.rows), query_sets
