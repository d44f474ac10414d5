"""Measures nDCG@10 on labelled collections, for each side of a hybrid search and for each fusion.

Each FOLDER has the files corpus, queries and qrels of a BEIR collection, and LANGUAGE is that of
its BM25. Titles are searchable. The dense vectors are kept in the cache, as a model is slow.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import swdb
from swdb import encoders, formats
from swdb.cli.evaluation import DEPTH, Evaluation
from swdb.cli.hit_formats import Answer
from swdb.records.searchable import text_to_encode
from tools.bench.report import print_table

ALPHAS = (0.3, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95)
SEARCHABLE = ["title"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("collections", nargs="+", metavar="FOLDER:LANGUAGE")
    add("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="the dense model")
    add("--vectors", type=Path, required=True, metavar="FOLDER", help="a cache for this model")


def run(args: argparse.Namespace) -> None:
    args.vectors.mkdir(parents=True, exist_ok=True)
    columns = {}
    for given in args.collections:
        folder, _, language = given.rpartition(":")
        columns[Path(folder).name] = measure(Path(folder), language, args)
    ways = next(iter(columns.values()))
    rows = [[way, *(f"{column[way]:.4f}" for column in columns.values())] for way in ways]
    print_table(f"nDCG@{DEPTH}", ["search", *columns], rows)


def measure(folder: Path, language: str, args: argparse.Namespace) -> dict[str, float]:
    ids, texts, dense = read(folder, "corpus", args)
    query_ids, queries, dense_queries = read(folder, "queries", args)
    both: dict[str, Any] = {"queries": queries, "dense": dense_queries}
    ways: dict[str, Any] = {"sparse": {"queries": queries}, "dense": {"dense": dense_queries}}
    ways |= {"rrf": both | {"fusion": "rrf"}} | {f"alpha={x}": both | {"alpha": x} for x in ALPHAS}
    with swdb.open(maintenance="manual") as db:
        collection = db.collection(encoder=f"bm25:{language}", dense=dense.shape[1])
        collection.add(ids, texts=texts, dense=dense)
        results = {}
        for way, options in ways.items():
            evaluation = Evaluation(str(file_in(folder, "qrels")), DEPTH)
            found = collection.search_batch(k=DEPTH, recall=1.0, payload=False, **options)
            for id, hits in zip(query_ids, found, strict=True):
                evaluation.scored(Answer(id, None, hits, None))
            results[way] = evaluation.means()[f"nDCG@{DEPTH}"]
    return results


def file_in(folder: Path, part: str) -> Path:
    if not (found := sorted(folder.glob(f"{part}.*")) or sorted(folder.glob(f"{part}/test.*"))):
        raise SystemExit(f"{folder} has no file named {part}")
    return found[0]


def read(
    folder: Path, part: str, args: argparse.Namespace
) -> tuple[list[int | str], list[str], NDArray[np.float32]]:
    """Returns the ids of the corpus or of the queries, with their texts and their dense vectors."""
    ids, texts = list[int | str](), list[str]()
    for chunk in formats.read(file_in(folder, part)):
        ids += chunk.ids
        pairs = zip(chunk.metadata or [None] * len(chunk.ids), chunk.texts or (), strict=True)
        texts += [text_to_encode(SEARCHABLE, *pair) or "" for pair in pairs]
    if not (cached := args.vectors / f"{folder.name}-{part}.npy").exists():
        model = encoders.load(args.model, "dense")
        np.save(cached, model.encode(texts, queries=part == "queries"))
    return ids, texts, np.load(cached)
