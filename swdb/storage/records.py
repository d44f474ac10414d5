"""What is stored for each record outside the segments: its serial, and its metadata and text.

A serial is given to an id when it is first stored, and stays through updates. Scans follow serials,
and so do ties between scores.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from swdb.errors import CorruptionError
from swdb.records import payloads
from swdb.storage import advice, keys
from swdb.storage.appending import put_run
from swdb.storage.transactions import Reader, Writer
from swdb_native.base import values
from swdb_native.rows.payloads import read as read_payloads

# No more of one payload is read ahead, since a scan may end before it gets there.
_MOST_READ_AHEAD: Final = 128 << 10
_PLACE: Final = np.dtype([("serial", ">i8"), ("signature", ">u4")])


class Listing(NamedTuple):
    """An entry in the table of ids. A damaged one has no signature, and the rest may be wrong."""

    id: int | str | None
    serial: int
    signature: int | None  # The signature of the record's row.


class RecordTable:
    def __init__(self, collection: int) -> None:
        self._ids = keys.collection(collection) + keys.IDS
        self._payloads = keys.collection(collection) + keys.PAYLOADS

    def keys_of(self, ids: Sequence[int | str]) -> list[bytes]:
        return keys.all_named(self._ids, ids)

    def serials(self, reader: Reader, ids: Sequence[int | str]) -> list[int | None]:
        return self.serials_at(reader, self.keys_of(ids))

    def serials_at(self, reader: Reader, id_keys: list[bytes]) -> list[int | None]:
        return [None if serial < 0 else serial for serial in reader.numbers(id_keys, 8)]

    def listings(self, reader: Reader) -> Iterator[Listing]:
        for key, value in reader.unverified(self._ids):
            body, id = values.body_of(key, value), keys.name_in(key[len(self._ids) :])
            if body is None:
                yield Listing(id, int.from_bytes(value[values.CHECKSUM_BYTES :][:8]), None)
            else:
                id = keys.name_in(body[_PLACE.itemsize :]) if id is None else id
                yield Listing(id, int.from_bytes(body[:8]), int.from_bytes(body[8:12]))

    def count_payloads(self, reader: Reader) -> tuple[int, int]:
        """Returns the number of stored payloads, and their total size in bytes."""
        sizes = [len(value) for _, value in reader.unverified(self._payloads)]
        return len(sizes), sum(sizes) - values.CHECKSUM_BYTES * len(sizes)

    def put_ids(
        self,
        writer: Writer,
        named: tuple[Sequence[int | str], list[bytes]],
        serials: NDArray[np.int64],
        signatures: NDArray[np.uint32],
    ) -> None:
        """Stores each id's serial and signature. `named` holds the ids and their keys."""
        places = np.empty(len(serials), _PLACE)
        places["serial"], places["signature"] = serials, signatures
        ids, id_keys = named
        bodies = places.view(f"V{_PLACE.itemsize}").tolist()
        if max(map(len, id_keys)) >= len(self._ids) + keys.HASHED_BYTES:
            bodies = [body + keys.left_out(id) for body, id in zip(bodies, ids, strict=True)]
        put_run(writer, self._ids, id_keys, bodies)

    def delete_id(self, writer: Writer, id: int | str) -> None:
        writer.raw.delete(keys.named(self._ids, id))

    def payload(self, reader: Reader, serial: int) -> tuple[dict[str, Any] | None, str | None]:
        key = self._payloads + serial.to_bytes(8, "big")
        try:
            return payloads.unpack(reader.need(key))
        except CorruptionError:
            raise reader.damage(key) from None

    def payload_size(self, reader: Reader, serial: int) -> int:
        """Returns the size of a record's payload without compression, or 0 if it has none."""
        value = reader.get(self._payloads + serial.to_bytes(8, "big"))
        return payloads.unpacked_size(value) if value else 0

    def payloads(self, reader: Reader, serials: list[int]) -> list[Any]:
        """Returns the metadata and the text of each record, as a pair."""
        lookups = reader.look_up(self._payloads, serials)
        try:
            pairs = read_payloads(
                lookups, reader.raw.get, payloads.decompress, payloads.quick_decoder()
            )
        except payloads.FAILURES:
            pairs = None
        return pairs or [self.payload(reader, serial) for serial in serials]

    def read_ahead(self, reader: Reader, serials: list[int]) -> None:
        """Asks the disk for these records' payloads together, and not for one page at a time."""
        lookups = reader.look_up(self._payloads, serials)
        advice.expect((leaf, 1) for leaf in lookups.leaves())
        advice.expect((x, min(size, _MOST_READ_AHEAD)) for x, size in lookups.large_values())

    def put_payloads(self, writer: Writer, serials: list[int], packed: list[bytes]) -> None:
        """Stores the payloads that are not empty."""
        payload_keys = keys.all_numbered(self._payloads, list(compress(serials, packed)), 8)
        put_run(writer, self._payloads, payload_keys, filter(None, packed))

    def delete_payload(self, writer: Writer, serial: int) -> int:
        """Deletes a record's payload, and returns the size that it had."""
        return writer.delete(self._payloads + serial.to_bytes(8, "big"))
