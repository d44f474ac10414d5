"""Compares searches that use `group_by` or `offset` with a plain search.

Each document is ten records, its chunks. In the first collection, they are unrelated rows of the
corpus. In the second, they are ten variations of one row, so that a document's chunks crowd the
best hits. A group counts as found if its document is among the k best by brute force.
"""

import argparse
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from tools.bench import report
from tools.bench.cache import Cache
from tools.bench.corpus import Vectors, slices, unit_rows
from tools.bench.hybrid import data, engine
from tools.bench.hybrid.data import Pairs
from tools.bench.hybrid.engine import CHUNKS
from tools.bench.hybrid.reference import Ranking, exact_answers
from tools.bench.recall import recall
from tools.bench.systems.base import Setting
from tools.bench.systems.engine import BATCH_ROWS
from tools.bench.timing import in_turns

K = 10
# A variation keeps this share of a row's terms, and multiplies each weight by a random factor whose
# logarithm has this deviation. Its dense vector gets noise of this length.
KEPT_TERMS = 0.8
WEIGHT_NOISE = 0.2
DENSE_NOISE = 0.5
SEARCHES: dict[str, Setting] = {
    "plain": {},
    "group_by": {"group_by": "document"},
    "group_size=3": {"group_by": "document", "group_size": 3},
    "offset=100": {"offset": 100},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data.add_options(parser, 100, ["swdb", "exact"])


def run(args: argparse.Namespace) -> None:
    cache, (docs, query_sets) = Cache(args.cache, args.rebuild), data.read_inputs(args)
    facts = [
        f"{len(docs):,} records, {CHUNKS} in each document, k={K}, at the default recall",
        f"A time is the median of {args.passes} passes, in which the searches take turns",
    ]
    report.print_header("Groups and pages", facts, [])
    collections = {"unrelated": docs, "similar": variations(docs)}
    columns = ["chunks", "ranking", "plain: µs", "recall", "group_by: recall"]
    columns += [f"{name} ÷ plain" for name in list(SEARCHES)[1:]]
    for queries in query_sets:
        rows = [
            [name, *cells]
            for name, records in collections.items()
            for cells in _rows(cache, records, queries, args)
        ]
        report.print_table(f"{queries.sparse.name} ({len(queries):,})", columns, rows)


def variations(docs: Pairs) -> Pairs:
    """Returns as many records as `docs` has, in which each document varies one of its rows."""
    rng, origins = np.random.default_rng(0), np.arange(len(docs)) // CHUNKS
    sparse = sp.csr_array(docs.sparse.matrix[origins])
    sparse.data *= np.exp(WEIGHT_NOISE * rng.standard_normal(sparse.nnz, np.float32))
    sparse.data *= rng.random(sparse.nnz, np.float32) < KEPT_TERMS
    sparse.eliminate_zeros()
    dense = docs.dense[origins]
    for rows in slices(len(dense), BATCH_ROWS):
        batch = dense[rows.start : rows.stop]
        noise = unit_rows(rng.standard_normal(batch.shape, np.float32))
        batch[:] = unit_rows(batch) + DENSE_NOISE * noise
    return Pairs(Vectors(docs.sparse.name, sparse), dense)


def _rows(
    cache: Cache, docs: Pairs, queries: Pairs, args: argparse.Namespace
) -> Iterator[list[str]]:
    rankings = [Ranking("sparse"), Ranking("dense"), Ranking("scores", args.alpha)]
    pairs = queries.split()
    for ranking, index in zip(rankings, engine.load(cache, docs, {}, rankings), strict=True):
        recalls = []
        for name, size in (("plain", 1), ("group_by", CHUNKS)):
            found = [[row // size for row in x] for x in index.answer(pairs, K, SEARCHES[name])[1]]
            truths = exact_answers(cache, docs, queries, ranking, K, group_rows=size)
            recalls.append(f"{recall(truths, found):.3f}")
        timers = [partial(index.time, pairs, K, setting) for setting in SEARCHES.values()]
        plain, *others = in_turns(timers, args.passes)
        ratios = [report.ratio(seconds, plain) for seconds in others]
        yield [str(ranking), report.micros(plain), *recalls, *ratios]
