"""swdb and Qdrant Edge behind one interface. Every write is durable when its call returns."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Protocol, TypeAlias

import qdrant_edge as edge

import swdb
from tools.bench.corpus import Matrix, Vector
from tools.bench.live.labels import Condition
from tools.bench.systems import qdrant
from tools.bench.systems.base import disk_bytes
from tools.bench.timing import Call

K = 10
POLL_SECONDS = 0.05

Metadata: TypeAlias = Sequence[dict[str, int]] | None


class Store(Protocol):
    name: ClassVar[str]
    path: Path

    def __init__(self, path: Path, *, background: bool = True) -> None:
        """Opens the store, or creates it with its default settings."""

    def add(self, ids: Sequence[int], vectors: Matrix, metadata: Metadata = None) -> Call: ...

    def upsert(self, ids: Sequence[int], vectors: Matrix) -> Call: ...

    def delete(self, ids: Sequence[int]) -> Call: ...

    def search(self, query: Vector, condition: Condition | None = None) -> Call:
        """The call returns the top `K`, each with an `id`."""

    def index_labels(self) -> None:
        """Declares whatever filters on `lot` and `topic` need."""

    def start_maintenance(self) -> Callable[[], bool]:
        """Lets indexing run on another thread. The result tells whether it is still at work."""

    def optimize(self) -> None: ...

    def compact_bytes(self, spare: Path) -> int:
        """Returns the size of the store without its free space. It may write to `spare`."""

    def close(self) -> None: ...


class SwdbStore:
    name: ClassVar[str] = "swdb"

    def __init__(self, path: Path, *, background: bool = True) -> None:
        self.path = path
        self._database = swdb.open(path, maintenance="background" if background else "manual")
        self._collection = self._database.collection()

    def add(self, ids: Sequence[int], vectors: Matrix, metadata: Metadata = None) -> Call:
        return partial(self._collection.add, ids, vectors, metadata=metadata)

    def upsert(self, ids: Sequence[int], vectors: Matrix) -> Call:
        return partial(self._collection.upsert, ids, vectors)

    def delete(self, ids: Sequence[int]) -> Call:
        return partial(self._collection.delete, ids)

    def search(self, query: Vector, condition: Condition | None = None) -> Call:
        where: dict[str, Any] | None = None
        if condition:
            where = {"lot": {"$gte": condition.lots.start, "$lt": condition.lots.stop}}
            if condition.topics is not None:
                where["topic"] = {"$in": list(condition.topics)}
        return partial(self._collection.search, query.as_dict(), K, where=where, payload=False)

    def index_labels(self) -> None:
        pass

    def start_maintenance(self) -> Callable[[], bool]:
        return self._maintaining

    def optimize(self) -> None:
        self._collection.optimize()

    def compact_bytes(self, spare: Path) -> int:
        self._database.backup(spare)
        return disk_bytes(spare)

    def close(self) -> None:
        self._database.close()

    def _maintaining(self) -> bool:
        state = self._collection.stats()["maintenance"]
        if state["error"]:
            raise RuntimeError(f"swdb's maintenance failed: {state['error']}")
        return bool(state["running"] or state["pending"])


class QdrantStore:
    """Qdrant Edge has no maintenance of its own: the app calls `optimize`."""

    name: ClassVar[str] = "qdrant"

    def __init__(self, path: Path, *, background: bool = True) -> None:
        self.path = path
        exists = path.exists() and any(path.iterdir())
        self._shard = qdrant.load_shard(path) if exists else qdrant.create_shard(path, qdrant.BUILD)

    def add(self, ids: Sequence[int], vectors: Matrix, metadata: Metadata = None) -> Call:
        return partial(self._commit, qdrant.upsert_operation(ids, vectors, metadata))

    def upsert(self, ids: Sequence[int], vectors: Matrix) -> Call:
        return self.add(ids, vectors)

    def delete(self, ids: Sequence[int]) -> Call:
        return partial(self._commit, edge.UpdateOperation.delete_points(list(ids)))

    def search(self, query: Vector, condition: Condition | None = None) -> Call:
        where = None
        if condition:
            lots = edge.RangeFloat(gte=condition.lots.start, lt=condition.lots.stop)
            must: list[Any] = [edge.FieldCondition("lot", range=lots)]
            if condition.topics is not None:
                topics = edge.MatchAny(list(condition.topics))
                must.append(edge.FieldCondition("topic", match=topics))
            where = edge.Filter(must=must)
        return qdrant.search_call(self._shard, query, K, where)

    def index_labels(self) -> None:
        for field in ("lot", "topic"):
            schema = edge.PayloadSchemaType.Integer
            self._commit(edge.UpdateOperation.create_field_index(field, schema))

    def start_maintenance(self) -> Callable[[], bool]:
        thread = ThreadPoolExecutor(1)
        work = thread.submit(self.optimize)
        thread.shutdown(wait=False)

        def running() -> bool:
            if not work.done():
                return True
            work.result()  # Raises what `optimize` raised.
            return False

        return running

    def optimize(self) -> None:
        self._shard.optimize()
        self._shard.flush()

    def compact_bytes(self, spare: Path) -> int:
        return disk_bytes(self.path)

    def close(self) -> None:
        self._shard.close()

    def _commit(self, operation: edge.UpdateOperation) -> None:
        self._shard.update(operation)
        self._shard.flush()


STORES: tuple[type[Store], ...] = (SwdbStore, QdrantStore)


def settle(store: Store) -> None:
    """Returns once the store has no indexing left to do."""
    running = store.start_maintenance()
    while running():
        time.sleep(POLL_SECONDS)


def ids_of(hits: Any) -> list[int]:
    return [hit.id for hit in hits]
