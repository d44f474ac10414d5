"""A dense query, and the way in which its score is mixed with the sparse one."""

from typing import final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.memory import Scratch, prefetch_range
from swdb_native.rows.rows import dense_address, dense_norm


@final
class Mix:
    """Each side adds its share, times how far its score has come from its lowest to its best."""

    def __init__(self) -> None:
        self.memory = Scratch()
        self.is_used = False
        self.vector: i64 = 0  # This has the query's values as f64.
        self.size: i64 = 0
        self.norm = 0.0
        self.is_cosine = False
        # A scan leaves an f32 here for each row's number. Times `unit`, it is the row's bound.
        self.bounds: i64 = 0
        self.unit = 0.0
        self.dense_share = 1.0
        self.dense_low = 0.0
        self.dense_range = 1.0
        self.sparse_low = 0.0
        self.sparse_range = 1.0
        # These are the best scores that have been seen since `weigh`.
        self.best_dense = 0.0
        self.best_sparse = 0.0

    def load(self, query: i64, size: i64, is_cosine: bool) -> None:
        """Takes the address of the query's f32 values."""
        self.vector = self.memory.reserve(8 * size)
        for i in range(size):
            c.put_f64(self.vector, i, c.f32(query, i))
        self.size, self.is_cosine = size, is_cosine
        self.norm = c.root(c.dot(self.vector, query, size))

    def weigh(self, share: float, dense: tuple[float, float], sparse: tuple[float, float]) -> None:
        """Takes the dense side's share, and each side's lowest and best score."""
        self.dense_share = share
        self.dense_low, self.best_dense = dense
        self.sparse_low, self.best_sparse = sparse
        self.dense_range = dense[1] - dense[0] if dense[1] > dense[0] else 1.0
        self.sparse_range = sparse[1] - sparse[0] if sparse[1] > sparse[0] else 1.0

    def dense_score(self, row: i64) -> float:
        """The row must have a dense vector."""
        prefetch_range(dense_address(row), 4 * self.size * i64(self.dense_share < 1))
        product = c.dot(self.vector, dense_address(row), self.size)
        if not self.is_cosine:
            return product
        cosine = c.ratio(product, self.norm * dense_norm(row))
        return 1.0 if cosine > 1 else -1.0 if cosine < -1 else cosine

    def sparse_part(self, score: float) -> float:
        return (1 - self.dense_share) * c.ratio(score - self.sparse_low, self.sparse_range)

    def dense_part(self, score: float) -> float:
        return self.dense_share * c.ratio(score - self.dense_low, self.dense_range)

    def dense_for(self, part: float) -> float:
        """Returns the dense score that adds so much. The dense side must have a share."""
        return self.dense_low + c.ratio(part, self.dense_share) * self.dense_range

    def has_dense(self, row: i64) -> bool:
        """Whether a row has a dense vector, and that counts."""
        return self.dense_share > 0 and dense_address(row) != 0

    def bytes_ahead(self, size: i64) -> i64:
        """Returns how much of a row to prefetch. A hybrid search reads few dense vectors."""
        return size if self.dense_share == 1 else size - 4 * self.size

    def may_reach(self, number: i64, sparse: float, floor: float) -> bool:
        """Whether a row with this sparse score might have a mixed score of `floor`."""
        if sparse > self.best_sparse:
            self.best_sparse = sparse
        if self.dense_share == 0:
            return True
        # A row without a dense vector has NaN, which is not less than anything.
        bound = self.dense_part(c.f32(self.bounds, number) * self.unit)
        return not self.sparse_part(sparse) + bound < floor

    def score(self, row: i64, sparse: float) -> float:
        """Returns the mixed score of a row that has this sparse score."""
        if not self.has_dense(row):
            return self.sparse_part(sparse)
        dense = self.dense_score(row)
        if dense > self.best_dense:
            self.best_dense = dense
        return self.sparse_part(sparse) + self.dense_part(dense)
