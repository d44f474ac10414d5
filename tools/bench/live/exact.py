"""Measures exact search, compared with Qdrant Edge."""

from tools.bench.live.stores import K
from tools.bench.live.workbench import Workbench
from tools.bench.recall import exact_answers
from tools.bench.report import megabytes, micros, print_table, ratio
from tools.bench.search.comparison import Workload
from tools.bench.systems import qdrant
from tools.bench.systems.engine import Variant, cached_index

PASSES = 3


def run(bench: Workbench) -> None:
    workload = Workload(
        bench.queries, exact_answers(bench.cache, bench.docs, bench.query_set, K), K
    )
    flat = cached_index(bench.cache, bench.docs, Variant({"index": "flat"}))
    peer = qdrant.QdrantIndex(bench.cache, bench.docs, qdrant.BUILD)
    chosen = {
        'swdb, index="flat"': workload.measure(flat, {"payload": False}),
        "qdrant": workload.measure(peer, {}),
    }
    points = dict(zip(chosen, workload.retime(list(chosen.values()), PASSES), strict=True))
    rows = [
        [
            name,
            f"{point.recall:.2%}",
            micros(point.seconds),
            ratio(points["qdrant"].seconds, point.seconds),
            megabytes(point.index.build.size_bytes),
        ]
        for name, point in points.items()
    ]
    print_table("Exact search", ["system", "recall", "µs", "qdrant ÷ this", "MB"], rows)
