"""Checks the recall of swdb's dense and hybrid search, and times them at several sizes.

Recall is measured against brute force: on the whole collection, after a fifth of the records are
deleted, with a filter that passes a tenth of them, and with both.
"""

import argparse
from collections.abc import Iterator, Sequence

import numpy as np

from tools.bench import arguments, report
from tools.bench.cache import Cache
from tools.bench.hybrid import data, engine
from tools.bench.hybrid.data import Pairs
from tools.bench.hybrid.reference import Ranking, exact_answers
from tools.bench.search.comparison import Workload

K = 10
# The lots that are deleted, and the lots that pass the filter, of a hundred.
DELETED = 20
FILTERED = range(15, 25)
ASKED_FOR_TIMING = {"recall": 0.95}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data.add_options(parser, 300, ["swdb", "exact"])
    arguments.add_recalls(parser)
    add, sizes = parser.add_argument, [10_000, 50_000]
    text = "the sizes at which to time a search, besides that of the whole corpus (10000 50000)"
    add("--sizes", nargs="+", type=arguments.positive, default=sizes, metavar="N", help=text)
    add("--only", choices=["recall", "sizes"], help="print only this table")


def run(args: argparse.Namespace) -> None:
    cache, (docs, query_sets) = Cache(args.cache, args.rebuild), data.read_inputs(args)
    facts = [f"{len(docs):,} documents with {docs.dense.shape[1]} dense dimensions, k={K}"]
    report.print_header("The recall and growth of dense search", facts, [])
    rankings = [Ranking("dense"), Ranking("scores", args.alpha), Ranking("rrf")]
    for queries in query_sets:
        title = f"{queries.sparse.name} ({len(queries):,})"
        if args.only != "sizes":
            columns = ["records", "ranking", *(f"asked for {x:g}" for x in args.recalls)]
            rows = _recall_rows(cache, docs, queries, rankings, args.recalls)
            report.print_table(f"{title}: recall", columns, rows)
        if args.only != "recall":
            columns = ["records", "dense: µs", "recall", "hybrid: µs", "recall"]
            sizes = sorted({min(size, len(docs)) for size in (*args.sizes, len(docs))})
            parts = (docs.part(range(size)) for size in sizes)
            rows = (_size_row(cache, x, queries, rankings[:2], args.passes) for x in parts)
            report.print_table(f"{title}: latency when asked for 0.95", columns, rows)


def _recall_rows(
    cache: Cache, docs: Pairs, queries: Pairs, rankings: Sequence[Ranking], targets: Sequence[float]
) -> Iterator[list[str]]:
    lots, where = engine.lots(len(docs)), {"lot": {"$gte": FILTERED.start, "$lt": FILTERED.stop}}
    cases = {
        "all": (0, None),
        "a fifth deleted": (DELETED, None),
        "a 10% filter": (0, where),
        "both": (DELETED, where),
    }
    for name, (deleted, condition) in cases.items():
        passing = np.flatnonzero((lots >= deleted) & (np.isin(lots, FILTERED) | (not condition)))
        indexes = engine.load(cache, docs, {}, rankings, deleted)
        for ranking, index in zip(rankings, indexes, strict=True):
            truths = exact_answers(cache, docs, queries, ranking, K, passing)
            workload = Workload(queries.split(), truths, K)
            points = [workload.measure(index, {"recall": x, "where": condition}) for x in targets]
            yield [name, str(ranking), *(f"{point.recall:.3f}" for point in points)]


def _size_row(
    cache: Cache, docs: Pairs, queries: Pairs, rankings: Sequence[Ranking], passes: int
) -> list[str]:
    row = [f"{len(docs):,}"]
    for ranking, index in zip(rankings, engine.load(cache, docs, {}, rankings), strict=True):
        workload = Workload(queries.split(), exact_answers(cache, docs, queries, ranking, K), K)
        (point,) = workload.retime([workload.measure(index, ASKED_FOR_TIMING)], passes)
        row += [report.micros(point.seconds), f"{point.recall:.3f}"]
    return row
