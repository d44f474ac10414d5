"""Decides which vectors new settings outdate, and makes those again from the stored texts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from swdb import encoders
from swdb.encoders.encoder import Setting
from swdb.encoders.names import by_language, is_bm25
from swdb.errors import InputError, brief
from swdb.segments.views import OpenCollection
from swdb.storage.manifest import Settings
from swdb.storage.store import Store
from swdb.vectors import Batch
from swdb.writing.incoming import Incoming
from swdb.writing.stored import StoredRecords
from swdb.writing.texts import FINGERPRINTS, DocumentEncoder, stored_fingerprint


@dataclass(frozen=True, slots=True)
class Conversion:
    old: Settings
    new: Settings
    # No stored vector fits these settings: "encoder" for the sparse ones, and "dense".
    outdated: frozenset[Setting] = frozenset()
    edit: Callable[[StoredRecords], StoredRecords] | None = None  # It may change the metadata.

    @staticmethod
    def between(
        store: Store,
        collection: OpenCollection,
        settings: tuple[Settings, Settings],
        given: Mapping[str, Any],
    ) -> Conversion:
        """`given` has the settings that the user has named, even if they seem unchanged."""
        old, new = settings
        outdated: set[Setting] = {"dense"} if old.dense_size != new.dense_size else set()
        for setting in FINGERPRINTS.keys() & given.keys():
            with store.read() as reader:
                stored = stored_fingerprint(reader, collection.number, setting)
            if _is_another(setting, getattr(old, setting), getattr(new, setting), stored):
                outdated.add(setting)
        return Conversion(old, new, frozenset(outdated))

    @property
    def runs_a_model(self) -> bool:
        has_sparse_model = self.new.encoder is not None and not is_bm25(self.new.encoder)
        return (has_sparse_model and self._touches("encoder")) or (
            self.new.dense_model is not None and self._touches("dense")
        )

    def keeps_fingerprint(self, setting: Setting) -> bool:
        return setting not in self.outdated and isinstance(getattr(self.new, setting), str)

    def _touches(self, setting: Setting) -> bool:
        has_encoder = isinstance(getattr(self.new, setting), str)
        is_edited = self.edit is not None and bool(self.new.searchable)
        is_source_new = is_edited or self.old.searchable != self.new.searchable
        return setting in self.outdated or (has_encoder and is_source_new)

    def convert(self, stored: StoredRecords, encoder: DocumentEncoder) -> Incoming:
        records = stored if self.edit is None else self.edit(stored)
        if self._touches("encoder") or self._touches("dense"):
            before = stored.sources(self.old.searchable)
            after = records.sources(self.new.searchable)
            self._check_nothing_is_lost(records, before, after)
            changed = {i: text for i, text in enumerate(after) if text != before[i]}
            sources = {
                x: dict(enumerate(after)) if x in self.outdated else changed for x in FINGERPRINTS
            }
            if self._touches("encoder"):
                records = self._redo_sparse(records, sources["encoder"], encoder)
            if self._touches("dense"):
                records = self._redo_dense(records, sources["dense"], encoder)
        return records.checked(self.new)

    def _redo_sparse(
        self, records: StoredRecords, sources: dict[int, str | None], encoder: DocumentEncoder
    ) -> StoredRecords:
        texts = {i: text for i, text in sources.items() if text is not None}
        if len(texts) == len(records.ids):  # Encoding them as one batch is faster.
            return replace(records, vectors=encoder.batch(list(texts.values())))
        vectors = dict(zip(texts, encoder(list(texts.values())) if texts else (), strict=True))
        return records.with_vectors({i: vectors.get(i, {}) for i in sources})

    def _redo_dense(
        self, records: StoredRecords, sources: dict[int, str | None], encoder: DocumentEncoder
    ) -> StoredRecords:
        if self.new.dense_model is None:
            return records.with_dense(dict.fromkeys(sources))
        vectors = encoder.dense(list(sources.values()))
        return records.with_dense(dict(zip(sources, vectors, strict=True)))

    def _check_nothing_is_lost(
        self, records: StoredRecords, before: list[str | None], after: list[str | None]
    ) -> None:
        """Refuses to discard a vector that no text can stand in for."""
        assert isinstance(records.vectors, Batch)
        sizes = np.diff(records.vectors.starts)
        for i, id in enumerate(records.ids):
            has_text = bool((after[i] or "").strip() or (before[i] or "").strip())
            if "encoder" in self.outdated and sizes[i] and not has_text:
                raise InputError(
                    f"record {brief(id)} has a vector but no text, so the encoder "
                    f"{brief(self.new.encoder)} cannot make it a new one; give it a text, or clear "
                    "its vector with update(id, vector=None)"
                )
            has_model = bool(self.new.dense_model or self.old.dense_model)
            is_replaceable = has_text and has_model
            if "dense" in self.outdated and records.dense[i] is not None and not is_replaceable:
                raise InputError(
                    f"record {brief(id)} has a dense vector that dense={brief(self.new.dense)} "
                    f"would discard, and there is no {'text' if has_model else 'model'} to make it "
                    "from; clear that vector first, with update(id, dense=None)"
                )


def _is_another(setting: Setting, old: object, new: object, fingerprint: bytes | None) -> bool:
    """Tells whether `new` names an encoder that makes other vectors than the stored ones."""
    if not isinstance(new, str):
        return False
    if not isinstance(old, str):
        return True
    # Rows hold counts, which do not depend on BM25's k1 and b.
    names = [bm25.language if (bm25 := by_language(x)) else (x,) for x in (old, new)]
    if fingerprint is None or (names[0] != names[1] and (is_bm25(old) or is_bm25(new))):
        return names[0] != names[1]
    return not encoders.load(new, setting).matches(fingerprint)
