"""An indexer and a retriever for PyTerrier. They need the `pyterrier` extra, but not Java."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import Any, Final, Self

import swdb
from swdb.extras import require
from swdb.integrations.values import spellings

try:
    import pandas as pd
    import pyterrier as pt
except ImportError:
    require("pyterrier", "pyterrier", "swdb.integrations.pyterrier")
    raise

__all__ = ["SwdbIndex"]

# Larger batches mean fewer commits, and more memory.
_BATCH: Final = 10_000
_PARTS: Final = ("docno", "text", "toks")


class SwdbIndex(pt.Indexer):
    """A collection, as PyTerrier's indexer. `retriever` makes the transformer that searches it.

    `settings` are those of `Database.collection`. The database is opened when it is first needed,
    and searching never creates or changes it.
    """

    def __init__(
        self, path: str | os.PathLike[str], collection: str = "default", **settings: Any
    ) -> None:
        self._path = os.path.abspath(os.path.expanduser(path))
        self._name, self._settings = collection, settings
        self._opened: swdb.Collection | None = None

    def __repr__(self) -> str:
        return f"SwdbIndex({self._path!r}, {self._name!r})"

    def index(self, records: Iterable[Mapping[str, Any]] | pd.DataFrame) -> Self:  # type: ignore[override]
        """Stores documents, optimizes the collection, and returns this index.

        A document has a `docno`, and a `text` for the encoder or a dict of weights in `toks`. Its
        other fields become metadata. It replaces any stored record that has its docno.
        """
        rest = iter(records.to_dict("records") if isinstance(records, pd.DataFrame) else records)
        with swdb.open(self._path, maintenance="manual") as db:
            while batch := list(islice(rest, _BATCH)):
                stored = db[self._name].settings if self._name in db else {}
                _check(batch, stored | self._settings)
                db.collection(self._name, **self._settings).upsert(
                    [x["docno"] for x in batch],
                    [x.get("toks") for x in batch],
                    texts=[x.get("text") for x in batch],
                    metadata=[
                        {k: v for k, v in x.items() if k not in _PARTS} or None for x in batch
                    ],
                )
            db.collection(self._name, **self._settings).optimize()
        self._opened = None
        return self

    def index_inputs(self) -> list[list[str]]:
        """Tells PyTerrier which columns `index` accepts."""
        return [["docno", "text"], ["docno", "toks"]]

    def retriever(self, k: int = 1000, recall: float = 0.95) -> pt.Transformer:
        """Returns a transformer that finds the best `k` documents for each query.

        It searches with the dict of weights in the column `query_toks` if there is one, and
        otherwise with the text in `query`. With `recall=1.0`, the search is exact.
        """
        return _Retriever(self, k, recall)

    def text_loader(
        self, fields: Sequence[str] | str = "*", *, verbose: bool = False
    ) -> pt.Transformer:
        """Returns the transformer behind `pt.text.get_text(index)`, which re-rankers need.

        `fields` names "text" or fields of the metadata. "*" means those of the first record.
        """
        if fields == "*":
            first = next(self._collection().scan(), None)
            fields = ["text", *((first and first.metadata) or ())]
        names = [fields] if isinstance(fields, str) else list(fields)
        return pt.apply.generic(partial(self._with_fields, names), required_columns=["docno"])

    def _with_fields(self, names: list[str], results: pd.DataFrame) -> pd.DataFrame:
        collection = self._collection()

        def fields_of(docno: str) -> dict[str, Any]:
            record = collection[next((x for x in spellings(docno) if x in collection), docno)]
            return (record.metadata or {}) | {"text": record.text}

        rows = list(map(fields_of, results["docno"]))
        return results.assign(**{name: [row.get(name) for row in rows] for name in names})

    def _collection(self) -> swdb.Collection:
        if self._opened is None:
            db = swdb.open(self._path, readonly=True)
            db[self._name]  # This raises a clear error if the collection does not exist.
            self._opened = db.collection(self._name, **self._settings)
        return self._opened


def _check(batch: list[Any], settings: Mapping[str, Any]) -> None:
    """Refuses documents that no search could find, which would spoil an experiment in silence."""
    fields = {"text", *(name.partition(".")[0] for name in settings.get("searchable") or ())}
    has_dense_model = isinstance(settings.get("dense"), str | os.PathLike)
    for document in batch:
        if not (isinstance(document, Mapping) and "docno" in document):
            found = list(document) if isinstance(document, Mapping) else type(document).__name__
            raise swdb.InputError(f"a document must be a dict with a 'docno', but one is {found}")
        if "toks" in document:
            continue
        if settings.get("encoder") is None and not has_dense_model:
            raise swdb.InputError(
                f"the document {document['docno']!r} has no 'toks', and the collection has no "
                "encoder; to index text, make a new collection with encoder='bm25:english'"
            )
        if fields.isdisjoint(document):
            raise swdb.InputError(
                f"the document {document['docno']!r} has no 'text', but only {list(document)}; "
                "name the fields to index, as in searchable=['title', 'body']"
            )


@dataclass(eq=False)
class _Retriever(pt.Transformer):
    # PyTerrier's grid search sets these attributes by name.
    index: SwdbIndex
    k: int
    recall: float

    def transform(self, inp: pd.DataFrame) -> pd.DataFrame:
        with pt.validate.any(inp, context=self) as accepted:
            accepted.query_frame(["query"])
            accepted.query_frame(["query_toks"])
        found: list[list[swdb.Hit]] = []
        if queries := inp["query_toks" if "query_toks" in inp else "query"].tolist():
            search = self.index._collection().search_batch
            found = search(queries, self.k, recall=self.recall, payload=False)
        hits = list(chain.from_iterable(found))
        rows = inp.take([row for row, some in enumerate(found) for _ in some])
        ranks = [pt.model.FIRST_RANK + rank for some in found for rank in range(len(some))]
        return rows.reset_index(drop=True).assign(
            docno=pd.Series([str(hit.id) for hit in hits], dtype=str),
            score=pd.Series([hit.score for hit in hits], dtype=float),
            rank=pd.Series(ranks, dtype=int),
        )

    def fuse_rank_cutoff(self, k: int) -> pt.Transformer:
        """Lets PyTerrier compile `retriever % 10` to a search for only 10 hits."""
        return replace(self, k=min(k, self.k))
