"""Encodes a collection's texts, and makes sure that the same encoder does so every time.

The first write that uses the encoder stores its fingerprint with the collection. Each handle then
compares the encoder with that fingerprint once, before it encodes its first text.
"""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Final
from weakref import WeakKeyDictionary

import numpy as np

from swdb import encoders
from swdb.encoders.encoder import BuiltIn, Encoder
from swdb.encoders.fingerprints import Fingerprint, Vector
from swdb.encoders.names import is_bm25
from swdb.errors import InputError, brief
from swdb.merging.changes import Change, apply
from swdb.segments.views import OpenCollection
from swdb.storage import keys, manifest
from swdb.storage.store import Store
from swdb.storage.transactions import Reader, Writer
from swdb.vectors import MAX_TERMS, Batch

# The encoder that has been found to match each open collection's committed fingerprint.
_verified: Final[WeakKeyDictionary[OpenCollection, Encoder]] = WeakKeyDictionary()


def encode_query(store: Store, collection: OpenCollection, text: str) -> Vector:
    """Encodes one query. With a BM25 that has been verified, it reads nothing."""
    known = _verified.get(collection)
    if known is not None and known.count is not None:
        return known.count(text)
    return encode_queries(store, collection, [text])[0]


def encode_queries(store: Store, collection: OpenCollection, texts: list[str]) -> list[Vector]:
    if collection.settings.encoder is None:
        raise InputError(
            f"{brief(texts[0])} is a text, but the collection has no encoder; pass a vector, "
            "or make a collection with encoder='bm25:english'"
        )
    encoder, as_ints = _encoder_of(store, collection)
    return encoder.encode(texts, queries=True, as_ints=as_ints)


class DocumentEncoder:
    """Encodes the texts of one write, before that takes the write lock."""

    def __init__(self, store: Store, collection: OpenCollection) -> None:
        self._store = store
        self._collection = collection
        self._used: Encoder | None = None
        self._as_ints = False
        self.searchable = collection.settings.searchable

    def __call__(self, texts: list[str]) -> list[Vector]:
        return self.load().encode(texts, queries=False, as_ints=self._as_ints)

    def batch(self, texts: list[str]) -> Batch | list[Vector]:
        vectors = self.load().encode_batch(texts, as_ints=self._as_ints)
        if isinstance(vectors, Batch) and np.diff(vectors.starts).max(initial=0) > MAX_TERMS:
            return vectors.dicts()  # Unlike a `Batch`, these are checked, which names the record.
        return vectors

    def load(self) -> Encoder:
        """Loads and verifies the encoder. After that, texts can be encoded inside the write."""
        if self._used is None:
            self._used, self._as_ints = _encoder_of(self._store, self._collection)
        return self._used

    def record(self, writer: Writer) -> None:
        """Stores the fingerprint if the collection has none. Call it inside the write.

        A write that brings its own vectors loads no model, but records one that is in use already.
        """
        collection, name = self._collection, self._collection.settings.encoder
        verified = _verified.get(collection)
        if name is None or (verified is not None and self._used in (None, verified)):
            return
        stored = stored_fingerprint(writer, collection.number)
        if stored is None:
            encoder = self._used or encoders.if_loaded(name)
            if encoder is not None and encoder.is_repeatable:
                writer.put(_key(collection.number), encoder.fingerprint())
        elif self._used is not None:  # Another process may have stored it since `load`.
            _check(self._used, stored, collection)


def relocate(store: Store, collection: OpenCollection, folder: str) -> bool:
    """Uses the model in this folder from now on, if its fingerprint is the collection's.

    Returns whether it is. A read-only handle uses the folder without storing it.
    """
    with store.read() as reader:
        stored = stored_fingerprint(reader, collection.number)
    if stored is None or not os.path.isdir(folder) or is_bm25(collection.settings.encoder):
        return False
    encoder = encoders.load(folder)
    if not encoder.matches(stored):
        return False

    def edit(change: Change) -> None:
        settings = replace(change.manifest.settings, encoder=folder)
        change.manifest = change.manifest._replace(settings=settings)
        manifest.put_settings(change.writer, change.manifest)

    if not store.readonly:
        apply(store, collection, edit)
    if not store.is_in_transaction:
        _verified[collection] = encoder
    return True


def stored_fingerprint(reader: Reader, number: int) -> bytes | None:
    """Returns the fingerprint of the collection with this number, or raises if it is damaged."""
    stored = reader.get(_key(number))
    if stored is not None:
        try:
            Fingerprint.from_bytes(stored)
        except ValueError:
            raise reader.damage(_key(number)) from None
    return stored


def copy_fingerprint(writer: Writer, source: int, target: int) -> None:
    if stored := stored_fingerprint(writer, source):
        writer.put(_key(target), stored)


def _key(number: int) -> bytes:
    return keys.collection(number) + keys.ENCODER


def _encoder_of(store: Store, collection: OpenCollection) -> tuple[Encoder, bool]:
    """Returns the collection's verified encoder, and whether its terms must be ints."""
    known = _verified.get(collection)
    if isinstance(known, BuiltIn):
        return known, False
    with store.read() as reader:
        described = collection.view(reader).manifest
        as_ints = described.term_kind == "int"
        if known is not None and known is encoders.if_loaded(known.name):
            return known, as_ints
        stored = stored_fingerprint(reader, collection.number)
        is_committed = not isinstance(reader, Writer)
    encoder = encoders.load(known.name if known else str(described.settings.encoder))
    if stored is None:
        encoder.fingerprint()  # This refuses an encoder that is not repeatable.
    else:
        _check(encoder, stored, collection)
        if is_committed:
            _verified[collection] = encoder
    return encoder, as_ints


def _check(encoder: Encoder, stored: bytes, collection: OpenCollection) -> None:
    if encoder.matches(stored):
        return
    remedy = (
        "restore the earlier encoder and restart the program, or open the collection with "
        "encoder= set to a folder that holds the earlier model"
    )
    if isinstance(encoder, BuiltIn):
        remedy = f"install {Fingerprint.from_bytes(stored).identity or 'the earlier swdb'} again"
    raise InputError(
        f"the encoder {encoder.name!r} has changed since collection {brief(collection.name)} "
        f"was written, so its vectors no longer fit the stored ones. To keep them, {remedy}. "
        "To use the new encoder, add the texts to a new collection"
    )
