"""Defines `open` and `Database`, which provides collections, transactions and backups."""

from __future__ import annotations

import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Final, Literal, Self

from swdb import ledgers
from swdb.collection import Collection
from swdb.errors import InputError, NotFoundError, StorageError, brief
from swdb.extras import importing
from swdb.merging.maintenance import Maintenance
from swdb.params import BuildParams, choice, flag, number
from swdb.segments.views import OpenCollection, OpenCollections
from swdb.settings import check_settings, new_settings
from swdb.storage import catalog, manifest
from swdb.storage.backups import write_backup
from swdb.storage.manifest import Manifest, Settings
from swdb.storage.maps import DURABILITIES
from swdb.storage.store import Store
from swdb.storage.transactions import Writer
from swdb.warnings import Warnings
from swdb.writing import texts

_LONGEST_NAME: Final = 1024


def open(
    path: str | os.PathLike[str] | None = None,
    *,
    readonly: bool = False,
    durability: Literal["full", "normal", "off"] = "full",
    maintenance: Literal["background", "manual"] = "background",
    timeout: float = 30.0,
) -> Database:
    """Opens the database in a directory, and creates it if it does not exist.

    Args:
        path: The database's directory. Without one, the database is temporary, and is deleted when
            it is closed.
        readonly: If True, writes raise `ReadOnlyError`, and a missing database is not created.
        durability: With "full", every commit survives a power cut. With "normal", a power cut may
            lose the last commit. With "off", commits survive a killed process, but a power cut may
            damage the database.
        maintenance: With "background", a thread keeps the index fast as records are written. With
            "manual", you call `Collection.optimize` for that.
        timeout: How many seconds a write waits for another writer before it raises `BusyError`.
    """
    options = {
        "readonly": flag("readonly", readonly),
        "durability": choice("durability", durability, DURABILITIES),
        "maintenance": choice("maintenance", maintenance, ("background", "manual")),
        "timeout": number("timeout", timeout, math.inf),
    }
    if path is not None:
        return Database(_absolute(path), options, temporary=False)
    if readonly:
        raise InputError("a temporary database starts empty, so it cannot be read-only")
    try:
        folder = tempfile.mkdtemp(suffix=".swdb")
    except OSError as error:
        raise StorageError(f"cannot make a temporary database: {error}") from None
    return Database(folder, options | {"durability": "off"}, temporary=True)


class Database:
    """A handle on an open database, which you get from `swdb.open`.

    It is safe to share a handle between threads, to pickle it, and to use it after a fork.
    """

    def __init__(self, path: str, options: dict[str, Any], *, temporary: bool) -> None:
        self._options = options
        self._store = store = Store(
            path,
            readonly=options["readonly"],
            durability=options["durability"],
            timeout=options["timeout"],
        )
        self._collections = OpenCollections()
        background = options["maintenance"] == "background"
        self._warnings = Warnings(store)
        self._maintenance = Maintenance(store, self._collections, background=background)
        self._close = weakref.finalize(
            self, _close, self._maintenance, path if temporary else None, os.getpid()
        )
        self._maintenance.resume()

    @property
    def path(self) -> str:
        """The database's directory, as an absolute path."""
        return self._store.path

    def __repr__(self) -> str:
        return f"<swdb.Database {self.path!r}{', closed' if self._store.closed else ''}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (self.path, self._options)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Closes the handle, and abandons any background work on the index.

        Calls that other threads have already begun may still finish.
        """
        self._close()

    def collection(
        self,
        name: str = "default",
        *,
        precision: Literal["float32", "float16", "int8"] | None = None,
        index: Literal["wave", "flat"] | None = None,
        budget: float | None = None,
        build: BuildParams | None = None,
        idf: bool | None = None,
        encoder: str | os.PathLike[str] | None = None,
        searchable: Sequence[str] | None = None,
        dense: int | str | os.PathLike[str] | None = None,
        metric: Literal["cosine", "dot"] | None = None,
        **unknown: None,
    ) -> Collection:
        """Opens the collection with this name, and creates it if it does not exist.

        Passing a setting that differs from that of an existing collection raises `InputError`. Use
        `Collection.alter` to change one. The one exception is that `encoder` or `dense` may name a
        new folder for the same model.

        Args:
            name: The collection's name.
            precision: "float32", the default, keeps 7 digits of each weight. "float16" is smaller,
                and "int8" is the smallest, with errors of up to 0.5% of a vector's largest weight.
            index: "wave", the default, searches a large collection approximately. "flat" makes
                every search exact.
            budget: The largest size of a "wave" index, as a multiple of the size of its
                uncompressed vectors. By default there is no limit, and float16 vectors of about
                130 terms take 1.8 times their size, index included.
            build: Settings for building the index. By default, swdb chooses them from the data.
            idf: Whether each weight of a query is multiplied by its term's inverse document
                frequency, as in BM25.
            encoder: BM25 for a language, as in "bm25:english" or "bm25:german,k1=0.9,b=0.4", or
                the name or folder of a sparse model for sentence-transformers. It encodes each
                record that has a text but no vector, and each query that is a str.
                With BM25, `index` defaults to "flat" and `idf` to True.
            searchable: The names of metadata fields, such as ["title"], whose text is encoded
                together with each record's own text. The stored text is unchanged.
            dense: Lets each record have a dense vector too. Pass their size, from 1 to 16,384, or
                the name or folder of a sentence-transformers model that makes them from texts.
            metric: How dense vectors are compared: by "cosine", the default, or by "dot" product.
        """
        given = check_settings(
            precision=precision,
            index=index,
            budget=budget,
            build=build,
            idf=idf,
            encoder=encoder,
            searchable=searchable,
            dense=dense,
            metric=metric,
            **unknown,
        )
        if (found := self._find(name)) is None:
            if self._store.readonly:
                raise self._missing(name)
            create = partial(_create, str.__str__(name), new_settings(given))
            found = self._collections.of(self._store.write(create))
        if given:
            self._check_stored_settings(found, given)
        return Collection(self, found)

    def _check_stored_settings(self, collection: OpenCollection, given: dict[str, Any]) -> None:
        """Reads the settings again, because the folder of an encoder may have changed."""
        with self._store.read() as reader:
            arguments = (
                manifest.get(reader, collection.name) or collection
            ).settings.as_arguments()
        for setting, value in given.items():
            if setting == "searchable":
                value = list(value)
            if value != (stored := arguments[setting]):
                moved = next((x for x in texts.FINGERPRINTS if x == setting), None)
                if moved and texts.relocate(self._store, collection, moved, value):
                    continue
                raise InputError(
                    f"collection {collection.name!r} was made with {setting}={stored!r}, "
                    f"not {value!r}; use alter to change that"
                )

    def __getitem__(self, name: str) -> Collection:
        if (found := self._find(name)) is None:
            raise self._missing(name)
        return Collection(self, found)

    def __contains__(self, name: object) -> bool:
        return _is_name(name) and self._find(name) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self.collections())

    def collections(self) -> list[str]:
        """Returns the names of the collections, in sorted order."""
        with self._store.read() as reader:
            return sorted(described.name for described in manifest.every(reader))

    def drop(self, name: str) -> None:
        """Deletes a collection and all its records, or raises `NotFoundError`."""
        _check_name(name)

        with self._keeping_ledgers(name, None):
            self._store.write(lambda writer: catalog.drop(writer, self._need(writer, name)))
        self._collections.forget(name)

    def rename(self, old: str, new: str) -> None:
        """Gives a collection a name that no other has. It takes the same time at any size.

        Afterwards, look the collection up by its new name. A `Collection` that has the old name
        raises `NotFoundError`, as it does after `drop`.
        """
        _check_name(old)
        _check_name(new)
        if ledgers.COLLECTION in (old, new):
            raise InputError(f"the name {ledgers.COLLECTION!r} is reserved for swdb import --sync")

        def move(writer: Writer) -> None:
            described = self._need(writer, old)
            if old == new:
                return
            if manifest.get(writer, new) is not None:
                raise InputError(
                    f"{self.path} has a collection {brief(new)} already; drop it to replace it"
                )
            catalog.rename(writer, described, str.__str__(new))

        with self._keeping_ledgers(old, new):
            self._store.write(move)
        self._collections.forget(old)

    @contextmanager
    def _keeping_ledgers(self, old: str, new: str | None) -> Iterator[None]:
        """Moves or deletes the ledgers of a collection's synced folders, in the same commit."""
        if old in (new, ledgers.COLLECTION) or ledgers.COLLECTION not in self:
            yield
            return
        with self.transaction():
            yield
            ledgers.move(self, old, new)

    def vacuum(self) -> None:
        """Erases every trace of the deleted records from the files, and gives free room back.

        That covers their ids, texts, metadata, vectors and terms, what updates have replaced, and
        dropped collections. It optimizes every collection, and then replaces the data file with a
        compact copy. Other threads may go on reading, but writes wait while the file is copied.

        Raises `BusyError` while another process has the database open.
        """
        with importing:
            from swdb.rebuilding.vacuuming import vacuum

        vacuum(self._maintenance, self._collections, partial(ledgers.forget_deleted, self))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Begins a `with` block whose writes are committed together, or not at all.

        Reads inside the block see its writes. An exception that leaves the block undoes them. A
        nested transaction that fails undoes only its own writes, and one that succeeds is committed
        with the outer one.

        The transaction belongs to the code that began it, to the asyncio tasks that this code
        starts, and to an event loop that it runs. Other tasks, signal handlers and finalizers on
        the same thread read the last commit, and get `BusyError` at once if they write. A generator
        that yields inside the block shares the transaction with its caller.
        """
        with self._store.transaction():
            yield

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """Begins a `with` block whose reads all see the same state of the database.

        A snapshot belongs to the same code as a transaction would. Other code reads and writes as
        usual. Keep the block short, because the file cannot reuse freed space meanwhile.
        """
        with self._store.snapshot():
            yield

    def backup(self, path: str | os.PathLike[str]) -> None:
        """Writes a compact copy of the last commit to a new or empty directory.

        Other threads and processes may go on writing meanwhile.
        """
        write_backup(self._store, _absolute(path))

    def check(self) -> list[str]:
        """Checks the last commit for damage, and returns a list of the problems that it finds."""
        with importing:
            from swdb.integrity import checking

        with self._store.read_committed() as reader:
            return checking.check(reader).problems

    def repair(self) -> dict[str, list[int | str | None]]:
        """Rebuilds each damaged collection from its undamaged records.

        Returns a dict that maps the name of each repaired collection to the ids of the records that
        were lost. None stands for a record whose id could not be read either. Afterwards, look each
        repaired collection up again.

        If a repair fails, call it again. It then also returns the ids that the first attempt lost.
        """
        with importing:
            from swdb.integrity import repairing

        self._store.check_writable()

        def index(name: str) -> None:
            with suppress(InputError):  # If the budget cannot be met, flat segments will do.
                self[name].optimize()

        return repairing.repair(self._store, index)

    def _find(self, name: Any) -> OpenCollection | None:
        _check_name(name)
        with self._store.read() as reader:
            return self._collections.find(reader, str.__str__(name))

    def _need(self, writer: Writer, name: str) -> Manifest:
        if (described := manifest.get(writer, name)) is None:
            raise self._missing(name)
        return described

    def _missing(self, name: str) -> NotFoundError:
        return NotFoundError(f"{self.path} has no collection {brief(name)}")


def _create(name: str, settings: Settings, writer: Writer) -> Manifest:
    """Creates the collection, unless another writer has just done so."""
    return manifest.get(writer, name) or manifest.create(writer, name, settings)


def _is_name(name: object) -> bool:
    return isinstance(name, str) and 0 < len(name) <= _LONGEST_NAME


def _check_name(name: object) -> None:
    if not _is_name(name):
        raise InputError(
            f"a collection's name must be a str of 1 to {_LONGEST_NAME:,} characters, "
            f"not {brief(name)}"
        )


def _reopen(path: str, options: dict[str, Any]) -> Database:
    if not os.path.isdir(path):
        raise NotFoundError(f"there is no longer a database at {path}")
    return open(path, **options)


def _absolute(path: Any) -> str:
    try:
        text = os.fsdecode(path)
        if text and b"\0" not in os.fsencode(text):
            return os.path.abspath(os.path.expanduser(text))
    except (TypeError, ValueError):
        pass
    raise InputError(f"{brief(path)} is not the path of a directory")


def _close(maintenance: Maintenance, temporary: str | None, process: int) -> None:
    maintenance.close()
    if temporary is not None and os.getpid() == process:
        shutil.rmtree(temporary, ignore_errors=True)
