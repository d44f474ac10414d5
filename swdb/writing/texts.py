"""Encodes a collection's texts, and makes sure that the same encoder does so every time.

The first write that uses the encoder stores its fingerprint with the collection. Each handle then
compares the encoder with that fingerprint once, before it encodes its first text. A dense model is
an encoder too, and has a fingerprint of its own.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Final

import numpy as np

from swdb import encoders
from swdb.encoders.dense_model import DenseModel
from swdb.encoders.encoder import BuiltIn, Encoder, Fingerprinted, Setting
from swdb.encoders.fingerprints import Fingerprint, Vector
from swdb.encoders.names import is_bm25
from swdb.errors import InputError, brief
from swdb.merging.changes import Change, apply
from swdb.segments.views import OpenCollection
from swdb.storage import keys, manifest, queries
from swdb.storage.manifest import Settings
from swdb.storage.store import Store
from swdb.storage.transactions import Reader, Writer
from swdb.vectors import MAX_TERMS, Batch
from swdb.vectors.dense import Dense, check_dense_rows

# For each setting that names an encoder, this byte ends the key of the fingerprint.
FINGERPRINTS: Final[dict[Setting, bytes]] = {"encoder": keys.ENCODER, "dense": keys.DENSE_MODEL}


def encode_query(store: Store, collection: OpenCollection, text: str) -> Vector:
    """Encodes one query. With a BM25 that has been verified, it reads nothing."""
    known: Encoder | None = collection.verified.get("encoder")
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


def encode_dense_queries(store: Store, collection: OpenCollection, texts: list[str]) -> Dense:
    """Returns a checked row for each text. The collection must have a dense model."""
    matrix = _dense_model_of(store, collection).encode(texts, queries=True)
    check_dense_rows(matrix, collection.settings, lambda row: f"the query {brief(texts[row])}")
    return matrix


class DocumentEncoder:
    """Encodes the texts of one write, before that takes the write lock."""

    def __init__(self, store: Store, collection: OpenCollection) -> None:
        self._store = store
        self._collection = collection
        self._used: Encoder | None = None
        self._used_dense: DenseModel | None = None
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

    def dense(self, texts: list[str | None]) -> list[Dense | None]:
        """Returns the dense model's unchecked vector for each text, or None if that is blank."""
        vectors: list[Dense | None] = [None] * len(texts)
        if filled := {row: text for row, text in enumerate(texts) if text and not text.isspace()}:
            if self._used_dense is None:
                self._used_dense = _dense_model_of(self._store, self._collection)
            matrix = self._used_dense.encode(list(filled.values()), queries=False)
            for row, vector in zip(filled, matrix, strict=True):
                vectors[row] = vector
        return vectors

    def record(self, writer: Writer) -> None:
        """Stores the fingerprints that the collection lacks. Call it inside the write.

        A write that brings its own vectors loads no model, but records one that is in use already.
        """
        settings = self._collection.settings
        if settings.encoder is not None:
            self._record(writer, "encoder", settings.encoder, self._used)
        if settings.dense_model is not None:
            self._record(writer, "dense", settings.dense_model, self._used_dense)

    def _record(
        self, writer: Writer, setting: Setting, name: str, used: Fingerprinted | None
    ) -> None:
        collection = self._collection
        verified = collection.verified.get(setting)
        if verified is not None and used in (None, verified):
            return
        stored = stored_fingerprint(writer, collection.number, setting)
        if stored is None:
            encoder = used or encoders.if_loaded(name, setting)
            if encoder and encoder.is_repeatable and _has_right_size(encoder, collection.settings):
                writer.put(_key(collection.number, setting), encoder.fingerprint())
        elif used is not None:  # Another process may have stored it since it was loaded.
            _check(used, stored, collection)


def relocate(store: Store, collection: OpenCollection, setting: Setting, folder: object) -> bool:
    """Uses the model in this folder from now on, if its fingerprint is the collection's.

    Returns whether it is. A read-only handle uses the folder without storing it.
    """
    with store.read() as reader:
        stored = stored_fingerprint(reader, collection.number, setting)
    if stored is None or not isinstance(folder, str) or not os.path.isdir(folder):
        return False
    if setting == "encoder" and is_bm25(collection.settings.encoder):
        return False
    encoder = encoders.load(folder, setting)
    if not _fits(encoder, stored, collection.settings):
        return False

    def edit(change: Change) -> None:
        moved: dict[str, Any] = {setting: folder}
        settings = replace(change.manifest.settings, **moved)
        change.manifest = change.manifest._replace(settings=settings)
        manifest.put_settings(change.writer, change.manifest)

    if not store.readonly:
        apply(store, collection, edit)
    if not store.is_in_transaction:
        collection.verified[setting] = encoder
    return True


def stored_fingerprint(reader: Reader, number: int, setting: Setting = "encoder") -> bytes | None:
    """Returns a fingerprint of the collection with this number, or raises if it is damaged."""
    stored = reader.get(_key(number, setting))
    if stored is not None:
        try:
            Fingerprint.from_bytes(stored)
        except ValueError:
            raise reader.damage(_key(number, setting)) from None
    return stored


def inherit(
    writer: Writer, source: int, target: int, fingerprints: Iterable[Setting], *, tuning: bool
) -> None:
    """Gives a collection these fingerprints of the one that it replaces, and its tuning queries."""
    for setting in fingerprints:
        if stored := stored_fingerprint(writer, source, setting):
            writer.put(_key(target, setting), stored)
    if tuning and (tuned_on := queries.get(writer, source)):
        queries.put(writer, target, tuned_on)


def _key(number: int, setting: Setting) -> bytes:
    return keys.collection(number) + FINGERPRINTS[setting]


def _encoder_of(store: Store, collection: OpenCollection) -> tuple[Encoder, bool]:
    """Returns the collection's verified sparse encoder, and whether its terms must be ints."""
    known = collection.verified.get("encoder")
    if isinstance(known, BuiltIn):
        return known, False
    with store.read() as reader:
        as_ints = collection.view(reader).manifest.term_kind == "int"
    return _verify(store, collection, "encoder"), as_ints


def _dense_model_of(store: Store, collection: OpenCollection) -> DenseModel:
    model: DenseModel = _verify(store, collection, "dense")
    return model


def _verify(store: Store, collection: OpenCollection, setting: Setting) -> Any:
    """Returns the encoder that a setting names, once it is known to be the collection's."""
    known = collection.verified.get(setting)
    if known is not None and known is encoders.if_loaded(known.name, setting):
        return known
    with store.read() as reader:
        name = getattr(collection.view(reader).manifest.settings, setting)
        stored = stored_fingerprint(reader, collection.number, setting)
        is_committed = not isinstance(reader, Writer)
    encoder = encoders.load(known.name if known else name, setting)
    _check(encoder, stored, collection)
    if stored is None:
        encoder.fingerprint()  # This refuses an encoder that is not repeatable.
    elif is_committed:
        collection.verified[setting] = encoder
    return encoder


def _has_right_size(encoder: Fingerprinted, settings: Settings) -> bool:
    return not isinstance(encoder, DenseModel) or encoder.size == settings.dense_size


def _fits(encoder: Fingerprinted, stored: bytes | None, settings: Settings) -> bool:
    return _has_right_size(encoder, settings) and (stored is None or encoder.matches(stored))


def _check(encoder: Fingerprinted, stored: bytes | None, collection: OpenCollection) -> None:
    if _fits(encoder, stored, collection.settings):
        return
    remedy = (
        "restore the earlier encoder and restart the program, or open the collection with "
        f"{encoder.setting}= set to a folder that holds the earlier model"
    )
    if stored and isinstance(encoder, BuiltIn):
        remedy = f"install {Fingerprint.from_bytes(stored).identity or 'the earlier swdb'} again"
    raise InputError(
        f"{encoder.label} has changed since collection {brief(collection.name)} "
        f"was written, so its vectors no longer fit the stored ones. To keep them, {remedy}. "
        f"To use the new encoder, encode the texts again with alter({encoder.setting}=...)"
    )
