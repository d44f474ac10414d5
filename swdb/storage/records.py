"""What is stored for each record outside the segments: its serial, and its metadata and text.

A serial is given to an id when it is first stored, and stays through updates. Scans follow serials,
and so do ties between scores.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from swdb.errors import CorruptionError
from swdb.storage import keys, payloads
from swdb.storage.transactions import Reader, Writer
from swdb_native import values


class RecordTable:
    def __init__(self, collection: int) -> None:
        self._ids = keys.collection(collection) + b"i"
        self._payloads = keys.collection(collection) + b"p"

    def keys_of(self, ids: Sequence[int | str]) -> list[bytes]:
        return keys.all_named(self._ids, ids)

    def serials(self, reader: Reader, ids: Sequence[int | str]) -> list[int | None]:
        return self.serials_at(reader, self.keys_of(ids))

    def serials_at(self, reader: Reader, id_keys: list[bytes]) -> list[int | None]:
        found = map(reader.raw.get, id_keys)
        return [None if value is None else int.from_bytes(value, "big") for value in found]

    def counts(self, reader: Reader) -> tuple[int, int]:
        """How many ids and how many payloads are stored."""
        return len(reader.keys(self._ids)), len(reader.keys(self._payloads))

    def put_ids(self, writer: Writer, id_keys: list[bytes], first: int) -> None:
        """Gives the ids with these keys the serials from `first` on."""
        serials = np.arange(first, first + len(id_keys), dtype=">i8").view("V8").tolist()
        writer.put_many(zip(id_keys, serials, strict=True))

    def delete_id(self, writer: Writer, id: int | str) -> None:
        writer.raw.delete(keys.named(self._ids, id))

    def payload(self, reader: Reader, serial: int) -> tuple[dict[str, Any] | None, str | None]:
        value = reader.raw.get(self._payloads + serial.to_bytes(8, "big"))
        if value is None:
            raise CorruptionError("a record's metadata and text are missing")
        return payloads.unpack(value)

    def payloads(self, reader: Reader, serials: list[int]) -> list[Any]:
        """Each record's metadata and then its text, in one list."""
        bodies = values.join(reader.raw.get, self._payloads, serials, payloads.RAW_START)
        parts = None if bodies is None else payloads.unpack_bodies(bodies, len(serials))
        return parts or [part for serial in serials for part in self.payload(reader, serial)]

    def put_payloads(self, writer: Writer, pairs: Iterable[tuple[int, bytes]]) -> None:
        writer.put_many(
            (self._payloads + n.to_bytes(8, "big"), value) for n, value in pairs if value
        )

    def delete_payload(self, writer: Writer, serial: int) -> int:
        """Returns its size."""
        return writer.delete(self._payloads + serial.to_bytes(8, "big"))
