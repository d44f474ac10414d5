"""The systems under test. Each stems English, keeps every word, and uses k1 = 1.2 and b = 0.75."""

import re
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import swdb
from tools.bench.timing import Call

K = 10
BATCH_ROWS = 50_000


class System(ABC):
    """Its constructor builds an index of the texts in a folder, and opens that for searching."""

    package: str | None = None  # The library whose version is reported.

    @abstractmethod
    def __init__(self, texts: Sequence[str], folder: Path, threads: int) -> None: ...

    @abstractmethod
    def search(self, query: str) -> Call:
        """Prepares one search, whose time includes splitting and stemming the query's words."""

    @abstractmethod
    def rows_in(self, answer: Any) -> list[int]:
        """Returns the positions of the texts that a search has found."""

    def close(self) -> None:  # noqa: B027
        """Closes any files."""


class Swdb(System):
    def __init__(self, texts: Sequence[str], folder: Path, threads: int) -> None:
        self._db = swdb.open(folder / "text.swdb", maintenance="manual")
        self._docs = self._db.collection(encoder="bm25:english")
        for first in range(0, len(texts), BATCH_ROWS):
            batch = texts[first : first + BATCH_ROWS]
            self._docs.add(range(first, first + len(batch)), texts=batch)
        self._docs.optimize()

    def search(self, query: str) -> Call:
        return partial(self._docs.search, query, K, recall=1.0, payload=False)

    def rows_in(self, answer: Any) -> list[int]:
        return [hit.id for hit in answer]

    def close(self) -> None:
        self._db.close()


class Tantivy(System):
    """It stores the texts as swdb does, and indexes no positions, since swdb has none."""

    package = "tantivy"

    def __init__(self, texts: Sequence[str], folder: Path, threads: int) -> None:
        import tantivy

        schema = tantivy.SchemaBuilder()
        schema.add_integer_field("id", stored=True, indexed=True)
        schema.add_text_field("text", stored=True, tokenizer_name="en_stem", index_option="freq")
        self._index = tantivy.Index(schema.build(), str(folder))
        writer = self._index.writer(heap_size=256_000_000 * threads, num_threads=threads)
        for row, text in enumerate(texts):
            document = tantivy.Document()
            document.add_integer("id", row)
            document.add_text("text", text)
            writer.add_document(document)
        writer.commit()
        writer.wait_merging_threads()
        self._index.reload()
        self._searcher = self._index.searcher()

    def search(self, query: str) -> Call:
        parse, search, plain = self._index.parse_query, self._searcher.search, _plain(query)
        return lambda: search(parse(plain, ["text"]), K, count=False).hits

    def rows_in(self, answer: Any) -> list[int]:
        return [self._searcher.doc(address)["id"][0] for _, address in answer]


class Bm25s(System):
    """It keeps its index in memory, and does not store the texts."""

    package = "bm25s"

    def __init__(self, texts: Sequence[str], folder: Path, threads: int) -> None:
        import bm25s
        import Stemmer

        self._stemmer = Stemmer.Stemmer("english")
        self._index, self._k = bm25s.BM25(k1=1.2, b=0.75, backend="numba"), min(K, len(texts))
        options: dict[str, Any] = {"stopwords": None, "token_pattern": _WORD.pattern}
        tokens = bm25s.tokenize(list(texts), stemmer=self._stemmer, show_progress=False, **options)
        self._index.index(tokens, show_progress=False)

    def search(self, query: str) -> Call:
        # bm25s.tokenize takes longer than the search itself on a small corpus, so it is avoided.
        retrieve = partial(self._index.retrieve, k=self._k, show_progress=False, n_threads=1)
        return lambda: retrieve([self._stemmer.stemWords(_WORD.findall(query.lower()))])

    def rows_in(self, answer: Any) -> list[int]:
        rows: list[int] = answer.documents[0][answer.scores[0] > 0].tolist()
        return rows


class Fts5(System):
    def __init__(self, texts: Sequence[str], folder: Path, threads: int) -> None:
        self._db = sqlite3.connect(folder / "text.sqlite")
        self._db.execute("PRAGMA mmap_size = 2000000000")
        with self._db:
            self._db.execute("CREATE VIRTUAL TABLE docs USING fts5(text, tokenize='porter')")
            self._db.executemany("INSERT INTO docs (rowid, text) VALUES (?, ?)", enumerate(texts))
            self._db.execute("INSERT INTO docs (docs) VALUES ('optimize')")

    def search(self, query: str) -> Call:
        statement = f"SELECT rowid FROM docs WHERE docs MATCH ? ORDER BY bm25(docs) LIMIT {K}"
        match = " OR ".join(f'"{word}"' for word in _plain(query).split())
        return lambda: self._db.execute(statement, [match]).fetchall()

    def rows_in(self, answer: Any) -> list[int]:
        return [row for (row,) in answer]

    def close(self) -> None:
        self._db.close()


_WORD = re.compile(r"[^\W_]+")
SYSTEMS: dict[str, type[System]] = {"swdb": Swdb, "tantivy": Tantivy, "bm25s": Bm25s, "fts5": Fts5}


def has_words(query: str) -> bool:
    return bool(_WORD.search(query))


def _plain(query: str) -> str:
    """Removes whatever a query language would read as an operator."""
    return " ".join(_WORD.findall(query.lower()))
