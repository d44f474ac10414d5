"""Derives a dense vector for each sparse vector, for a corpus that is too large to encode.

A sentence-transformers model encodes the texts of the first documents. A regression learns to
predict those vectors from the sparse ones, whose terms must be the ids of the model's tokens. Noise
stands in for what the regression cannot predict. The table compares the real and the derived
vectors of documents that the regression did not learn from.

The command writes NAME.npy into --out for each NAME.csr. It keeps the model's vectors there as
real.npy, and uses that file again if it exists.
"""

import argparse
import json
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from tools.bench import arguments, report
from tools.bench.corpus import Dense, Matrix, read_csr, slices, unit_rows

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
# How strongly the regression holds each term to what its token's embedding predicts.
RIDGE = 1.0
SOLVER_STEPS = 12
# Similar texts share some of what the regression misses, so this share of the noise's variance is
# a smooth random function of the prediction. A higher frequency makes that function less smooth.
# Both were chosen to make the rows of the table agree.
SMOOTH_SHARE = 0.5
FREQUENCY = 1.5
# Queries get less noise. With all of it, their neighbours are far less close than those of real
# questions, which would handicap a graph index.
QUERY_NOISE = 0.5
BATCH_ROWS = 20_000
PROBES = 500
TINY = 1e-20


@dataclass(frozen=True)
class Derivation:
    """A vector is `mean`, plus its terms' rows of `weights`, plus noise that `spread` shapes."""

    mean: Dense
    weights: Dense
    spread: Dense
    predicted_length: float

    def apply(self, vectors: Matrix, seed: int, loudness: float = 1) -> Dense:
        predicted = _unit_sparse_rows(vectors) @ self.weights
        # Queries have fewer terms, and would otherwise get a larger share of noise.
        predicted *= self.predicted_length / _mean_length(predicted)
        size, same_for_all = len(self.mean), np.random.default_rng(0)
        waves = FREQUENCY * same_for_all.standard_normal((size, size), np.float32)
        phases = 2 * np.pi * same_for_all.random(size, np.float32)
        rng = np.random.default_rng([1, seed])
        for rows in slices(len(predicted), BATCH_ROWS):
            batch = predicted[rows.start : rows.stop]
            # The cosines are centred and scaled by their moments over all directions.
            smooth = np.cos(unit_rows(batch) @ waves + phases)
            damping = float(np.exp(-(FREQUENCY**2) / 2))
            smooth = (smooth - damping * np.cos(phases)) * (2 / (1 - damping**2)) ** 0.5
            rough = rng.standard_normal(batch.shape, np.float32)
            noise = SMOOTH_SHARE**0.5 * smooth + (1 - SMOOTH_SHARE) ** 0.5 * rough
            batch[:] = unit_rows(self.mean + batch + loudness * noise @ self.spread)
        return predicted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_corpus(parser)
    add = parser.add_argument
    add("queries", nargs="+", type=arguments.existing_file, metavar="QUERIES.csr")
    text = "the `text` of the first documents, one JSON object on each line"
    add("--passages", required=True, type=arguments.existing_file, metavar="FILE", help=text)
    add("--texts", type=arguments.positive, default=8000, metavar="N", help="encode N texts (8000)")
    add("--model", default=MODEL, metavar="NAME", help=f"the model ({MODEL})")
    add("--out", type=Path, default=Path(), metavar="DIR", help="where the files are written (.)")


def run(args: argparse.Namespace) -> None:
    from sentence_transformers import SentenceTransformer

    model: Any = SentenceTransformer(args.model, device="cpu")
    args.out.mkdir(parents=True, exist_ok=True)
    if not (encoded := args.out / "real.npy").exists():
        with args.passages.open() as lines:
            texts = [json.loads(line)["text"] for line in islice(lines, args.texts)]
        np.save(encoded, model.encode(texts, normalize_embeddings=True))
    tokens = model[0].auto_model.get_input_embeddings().weight.detach().numpy()
    real = np.load(encoded)
    sparse, learned = read_csr(args.docs, len(real)).matrix, len(real) * 2 // 3
    derivation = fit(sparse, real, tokens, learned)
    files = [read_csr(args.docs, args.rows), *map(read_csr, args.queries)]
    for seed, vectors in enumerate(files):
        derived = derivation.apply(vectors.matrix, seed, QUERY_NOISE if seed else 1)
        np.save(args.out / f"{vectors.name}.npy", derived)
    facts = [f"{learned:,} texts were learned from, and {len(real) - learned:,} were held out"]
    report.print_header("Derived vectors", facts, ["sentence-transformers"])
    held_out = sparse[learned:]
    compared = {"real": real[learned:], "derived": derivation.apply(held_out, len(files))}
    columns = ["vectors", "cosine of neighbour 1", "10", "100", "variance in 16 directions", "64"]
    rows = [[name, *(f"{x:.3f}" for x in profile(held_out, y))] for name, y in compared.items()]
    report.print_table("Held-out documents", [*columns, "top 10 shared with sparse"], rows)


def fit(sparse: Matrix, real: Dense, tokens: Dense, learned: int) -> Derivation:
    """Fits the regression to the first `learned` rows, and the noise to its errors on the rest."""
    terms, mean = _unit_sparse_rows(sparse), real[:learned].mean(axis=0)
    known, wanted = terms[:learned], real[:learned] - mean
    start = tokens @ np.linalg.lstsq(known @ tokens, wanted, rcond=1e-3)[0]
    weights = start + _ridge(known, wanted - known @ start)
    predicted = terms[learned:] @ weights
    variances, directions = np.linalg.eigh(np.cov((real[learned:] - mean - predicted).T))
    spread = (directions * np.sqrt(variances.clip(0))).T.astype(np.float32)
    return Derivation(mean, weights, spread, _mean_length(predicted))


def profile(sparse: Matrix, dense: Dense) -> list[float]:
    """Returns the figures of one row of the table. The first rows serve as queries."""
    sides = dense[:PROBES] @ dense.T, (sparse[:PROBES] @ sparse.T).toarray()
    for scores in sides:
        np.fill_diagonal(scores, -np.inf)
    by_dense, by_sparse = (np.argsort(-scores, axis=1) for scores in sides)
    cosines = np.take_along_axis(sides[0], by_dense[:, [0, 9, 99]], axis=1).mean(axis=0)
    variance = np.linalg.eigvalsh(np.cov(dense.T))[::-1]
    shared = (by_dense[:, :10, None] == by_sparse[:, None, :10]).sum() / by_dense[:, :10].size
    return [*cosines, *(variance[:count].sum() / variance.sum() for count in (16, 64)), shared]


def _ridge(terms: Matrix, wanted: Dense) -> Dense:
    """Solves a ridge regression by conjugate gradients, for all the columns of `wanted` at once.

    SciPy's solvers take one column at a time, which is several times slower.
    """
    diagonal = ((terms * terms).sum(axis=0) + RIDGE)[:, None]
    residual = terms.T @ wanted
    solution, direction = np.zeros_like(residual), residual / diagonal
    size = (residual * direction).sum(axis=0) + TINY
    for _ in range(SOLVER_STEPS):
        image = terms.T @ (terms @ direction) + RIDGE * direction
        step = size / ((direction * image).sum(axis=0) + TINY)
        solution += step * direction
        residual -= step * image
        previous, size = size, (residual**2 / diagonal).sum(axis=0) + TINY
        direction = residual / diagonal + size / previous * direction
    return solution


def _unit_sparse_rows(vectors: Matrix) -> Matrix:
    lengths = np.sqrt((vectors * vectors).sum(axis=1) + TINY)
    weights = vectors.data / np.repeat(lengths, np.diff(vectors.indptr))
    return sp.csr_array((weights, vectors.indices, vectors.indptr), shape=vectors.shape)


def _mean_length(vectors: Dense) -> float:
    return float(np.sqrt(np.einsum("ij,ij->i", vectors, vectors)).mean())
