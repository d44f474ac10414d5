"""Measures search after adding, replacing and deleting, with and without `optimize`."""

from contextlib import ExitStack, closing

import numpy as np

from tools.bench.corpus import slices
from tools.bench.live.stores import K, QdrantStore, Store, SwdbStore, ids_of, settle
from tools.bench.live.workbench import BATCH_ROWS, Workbench
from tools.bench.recall import Truth, exact_scores, recall, top_rows
from tools.bench.report import micros, print_table, ratio
from tools.bench.timing import interleaved

PASSES = 3


def run(bench: Workbench) -> None:
    tenth = len(bench.docs) // 10
    shuffled = np.random.default_rng(0).permutation(len(bench.docs)).tolist()
    # A replaced record takes a deleted one's vector, so that no vector is stored twice.
    replaced, deleted = shuffled[:tenth], shuffled[tenth : 2 * tenth]
    paths = {}
    for kind in (SwdbStore, QdrantStore):
        with closing(kind(bench.copy(bench.streamed(kind).path))) as store:
            _churn(bench, store, replaced, deleted)
        paths[kind.name] = store.path

    with ExitStack() as stack:
        stores: dict[str, Store] = {
            "swdb, maintenance idle": SwdbStore(paths["swdb"]),
            "swdb, optimized": SwdbStore(bench.copy(paths["swdb"]), background=False),
            "qdrant, optimized": QdrantStore(paths["qdrant"]),
        }
        for opened in stores.values():
            stack.callback(opened.close)
        stores["swdb, optimized"].optimize()
        calls = [[opened.search(query) for query in bench.queries] for opened in stores.values()]
        truths = _truths(bench, replaced, deleted)
        recalls = [recall(truths, [ids_of(call()) for call in each]) for each in calls]
        seconds = dict(zip(stores, interleaved(calls, PASSES), strict=True))

    rows = [
        [name, f"{share:.2%}", micros(time), ratio(time, seconds["swdb, optimized"])]
        for (name, time), share in zip(seconds.items(), recalls, strict=True)
    ]
    title = "After adding every record, replacing 10% and deleting 10%"
    print_table(title, ["system", "recall", "µs", "÷ optimized swdb"], rows)


def _churn(bench: Workbench, store: Store, replaced: list[int], deleted: list[int]) -> None:
    batches = [slice(rows.start, rows.stop) for rows in slices(len(replaced), BATCH_ROWS)]
    for batch in batches:
        store.upsert(replaced[batch], bench.docs.matrix[np.array(deleted[batch])])()
    for batch in batches:
        store.delete(deleted[batch])()
    settle(store)


def _truths(bench: Workbench, replaced: list[int], deleted: list[int]) -> list[Truth]:
    targets, sources = np.array(replaced, np.int64), np.array(deleted, np.int64)
    truths = []
    for scores in exact_scores(bench.docs.matrix, bench.queries):
        scores[targets] = scores[sources]
        scores[sources] = 0
        truths.append(top_rows(scores, K))
    return truths
