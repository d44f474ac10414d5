"""Seeded families of collections and queries, each of which is hard for search in its own way."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from swdb.cli.generated import TERMS, generate

Matrix = sp.csr_array
Random = np.random.Generator
# A family changes SPLADE-shaped documents and queries.
Family = Callable[[Matrix, Matrix, Random], tuple[Matrix, Matrix]]


def plain(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    return docs, queries


def versions(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    """Each document has about 40 versions, which differ in a twentieth of their terms."""
    rows = docs.shape[0]
    copies = docs[random.integers(rows // 40, size=rows)]
    return _scaled(copies, random.random(copies.nnz) > 0.05), queries


def copies(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    """A few documents have thousands of exact copies, and most have none."""
    rows = docs.shape[0]
    chosen = np.where(random.random(rows) < 0.4, random.zipf(1.3, rows) % rows, np.arange(rows))
    return docs[chosen], queries


def boilerplate(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    """Most documents also have one of five footers, and the queries echo a footer too."""
    footers = docs[:5]
    with_footer = sp.diags_array((random.random(docs.shape[0]) < 0.7).astype(np.float32))
    added = with_footer @ footers[random.integers(5, size=docs.shape[0])]
    echoes = _heaviest(footers, 4)[random.integers(5, size=queries.shape[0])]
    return docs.maximum(added).tocsr(), queries + 0.5 * echoes


def skewed_norms(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    return _rows_scaled(docs, random.lognormal(0, 1, docs.shape[0])), queries


def long_and_short(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    """Short rows of heavy weights compete with long rows of light ones."""
    rows = docs.shape[0]
    long = 0.4 * _sums(docs, rows // 8, 6, random)
    mixed = sp.vstack([long, _heaviest(docs[rows // 8 :], 8)], format="csr")
    return mixed[random.permutation(rows)], queries


def topics_in_order(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    """Documents arrive sorted by their heaviest term."""
    return docs[np.argsort(docs.argmax(axis=1), kind="stable")], queries


def negative_weights(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    signs = [np.where(random.random(x.nnz) < 0.25, -1, 1) for x in (docs, queries)]
    return _scaled(docs, signs[0]), _scaled(queries, signs[1])


def equal_weights(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    return docs.sign(), queries.sign()


def large_vocabulary(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    """Each rare term is split into 64, so that terms need more than 16 bits."""
    is_rare = np.bincount(docs.indices, minlength=TERMS) < docs.shape[0] // 200

    def split(matrix: Matrix) -> Matrix:
        terms = 64 * matrix.indices + is_rare[matrix.indices] * random.integers(64, size=matrix.nnz)
        return sp.csr_array((matrix.data, terms, matrix.indptr), (matrix.shape[0], 64 * TERMS))

    return split(docs), split(queries)


def feedback(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    """A query is moved towards two documents and away from a third."""
    liked, other, disliked = (
        docs[x] for x in random.integers(docs.shape[0], size=(3, queries.shape[0]))
    )
    return docs, queries + 0.3 * (liked + other) - 0.5 * disliked


def profiles(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    """A query is the sum of twelve unrelated queries."""
    return docs, _sums(queries, queries.shape[0], 12, random)


def frequent_terms(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    """A query has twenty of the 150 most frequent terms, with about equal weights."""
    frequent, count = np.argsort(-np.bincount(docs.indices))[:150], queries.shape[0]
    terms = random.permuted(np.tile(frequent, (count, 1)), axis=1)[:, :20].ravel()
    weights = random.uniform(0.8, 1.2, len(terms))
    return docs, sp.csr_array((weights, terms, 20 * np.arange(count + 1)), queries.shape)


def any_length(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    """Documents have from a few terms to a thousand, and all have the same norm."""
    rows = docs.shape[0]
    long = _sums(docs, rows // 20, 9, random)
    mixed = sp.vstack([long, _heaviest(docs[rows // 20 : rows // 2], 20), docs[rows // 2 :]])
    mixed = mixed.tocsr()[random.permutation(rows)]
    return _rows_scaled(mixed, 1 / np.sqrt(mixed.power(2).sum(axis=1))), queries


def drifting_scale(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    """Later documents have larger weights, as if they had been boosted for being new."""
    return _rows_scaled(docs, np.geomspace(0.3, 3, docs.shape[0])), queries


def weighted_counts(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    """Documents have small whole weights, and a query weighs each of its terms by its rarity."""
    rarity = np.log(docs.shape[0] / (1 + np.bincount(docs.indices, minlength=TERMS)))
    return (2 * docs).ceil(), _scaled(queries.sign(), np.maximum(0.1, rarity[queries.indices]))


def one_required_term(docs: Matrix, queries: Matrix, random: Random) -> tuple[Matrix, Matrix]:
    """A tenth of the documents have a tag, to which every query gives a huge weight."""
    tagged = sp.csr_array(random.random((docs.shape[0], 1)) < 0.1)
    required = sp.csr_array(np.full((queries.shape[0], 1), 50.0))
    return sp.hstack([docs, tagged]).tocsr(), sp.hstack([queries, required]).tocsr()


FAMILIES: dict[str, Family] = {
    family.__name__: family
    for family in (
        plain,
        versions,
        copies,
        boilerplate,
        skewed_norms,
        long_and_short,
        topics_in_order,
        negative_weights,
        equal_weights,
        large_vocabulary,
        feedback,
        profiles,
        frequent_terms,
        any_length,
        drifting_scale,
        weighted_counts,
        one_required_term,
    )
}


def draw(name: str, rows: int, queries: int, seed: int) -> tuple[Matrix, Matrix]:
    """Returns a family's documents and queries."""
    drawn = FAMILIES[name](*generate(rows, queries, seed), np.random.default_rng(seed))
    return drawn[0].astype(np.float32), drawn[1].astype(np.float32)


def _sums(matrix: Matrix, count: int, parts: int, random: Random) -> Matrix:
    """Returns so many sums of a few random rows."""
    drawn = [matrix[random.permutation(matrix.shape[0])[:count]] for _ in range(parts)]
    return sum(drawn[1:], drawn[0])


def _scaled(matrix: Matrix, factors: np.ndarray) -> Matrix:
    scaled = matrix.copy()
    scaled.data *= factors
    scaled.eliminate_zeros()
    return scaled


def _rows_scaled(matrix: Matrix, factors: np.ndarray) -> Matrix:
    return _scaled(matrix, np.repeat(factors, np.diff(matrix.indptr)))


def _heaviest(matrix: Matrix, count: int) -> Matrix:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    ranks = np.empty(matrix.nnz, np.int64)
    ranks[np.lexsort((-matrix.data, rows))] = np.arange(matrix.nnz) - matrix.indptr[rows]
    return _scaled(matrix, ranks < count)
