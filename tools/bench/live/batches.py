"""Measures adding the corpus in durable batches."""

from tools.bench.corpus import slices
from tools.bench.live.stores import STORES
from tools.bench.live.workbench import BATCH_ROWS, Workbench
from tools.bench.report import millis, print_table, ratio


def run(bench: Workbench) -> None:
    streams = {kind.name: bench.streamed(kind) for kind in STORES}
    sizes = [len(rows) for rows in slices(len(bench.docs), BATCH_ROWS)]
    tenth = max(1, len(sizes) // 10)

    def rate(name: str, batches: slice = slice(None)) -> float:
        return sum(sizes[batches]) / sum(streams[name].batch_seconds[batches])

    def row(name: str) -> list[str]:
        start, end = rate(name, slice(tenth)), rate(name, slice(-tenth, None))
        overall = [f"{rate(name):,.0f}", ratio(rate(name), rate("qdrant"))]
        ends = [f"{start:,.0f}", f"{end:,.0f}", ratio(end, start)]
        waits = [millis(max(streams[name].batch_seconds)), f"{streams[name].settle_seconds:,.1f}"]
        return [name, *overall, *ends, *waits]

    columns = ["system", "records/s", "÷ qdrant", "first tenth", "last tenth", "last ÷ first"]
    print_table(
        f"Adding in durable batches of {BATCH_ROWS:,}",
        [*columns, "slowest batch, ms", "indexing left at the end, s"],
        map(row, streams),
        "swdb indexes in the background meanwhile. Qdrant Edge runs `optimize` only at the end.",
    )
