"""Runs one of swdb's benchmarks, and prints its results as Markdown tables."""

import argparse
import importlib
import sys
from collections.abc import Sequence

# Each benchmark's module and summary. A module has `add_arguments(parser)` and `run(args)`. Only
# the chosen one is imported, because several of them need a peer's library.
BENCHMARKS = {
    "search": ("search.command", "latency at each recall, for swdb and its peers"),
    "targets": ("targets.command", "the recall and latency that `recall=` delivers"),
    "scaling": ("scaling.command", "cache lines per query, and scaling with cores and rows"),
    "startup": ("startup.command", "importing a corpus, and opening it from a warm cache"),
    "cold": ("cold", "the bytes that opening and searching read from a cold cache"),
    "live": ("live.command", "writes, merges and filters, compared with Qdrant Edge"),
    "tenants": ("tenants", "the cost of keeping many small collections in one database"),
    "files": ("files", "file formats, BM25 and the command line"),
    "sync": ("sync", "syncing a folder after one change, compared with importing it"),
    "vacuum": ("vacuum", "the size of the file after `vacuum`, compared with a fresh copy"),
    "text": ("text.command", "BM25 on real text, compared with tantivy, bm25s and FTS5"),
    "derive": ("derive", "dense vectors for a corpus that has only sparse ones"),
    "hybrid": ("hybrid.command", "dense and hybrid search, compared with Qdrant Edge and zvec"),
    "dense": ("dense", "the recall of dense and hybrid search, and its latency by size"),
    "fusion": ("fusion", "how well each `alpha` ranks labelled collections"),
    "groups": ("groups", "the cost of `group_by` and `offset`"),
    "shards": ("shards", "two Dask shards, compared with one collection"),
}


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Returns the chosen benchmark's arguments, with its function as `run`."""
    parser = argparse.ArgumentParser(prog="python -m tools.bench", description=__doc__)
    commands = parser.add_subparsers(title="benchmarks", metavar="BENCHMARK", required=True)
    for name, (path, summary) in BENCHMARKS.items():
        command = commands.add_parser(
            name, help=summary, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        if name in words[:1]:
            module = importlib.import_module(f"tools.bench.{path}")
            command.description = module.__doc__
            command.set_defaults(run=module.run)
            module.add_arguments(command)
    return parser.parse_args(words or ["--help"])


if __name__ == "__main__":
    args = parse(sys.argv[1:])
    args.run(args)
