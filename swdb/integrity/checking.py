"""Checks LMDB's pages, then every checksum, then the invariants of each collection."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass

from swdb.errors import CorruptionError, brief
from swdb.folders import DATA_FILE
from swdb.integrity.indexes import flaws_of_segment
from swdb.integrity.records import flaws_of_records
from swdb.segments.views import OpenCollection
from swdb.storage import damage, keys, manifest, pages
from swdb.storage.advice import reading_ahead
from swdb.storage.failures import translate
from swdb.storage.locating import extent_of
from swdb.storage.manifest import Manifest
from swdb.storage.transactions import Reader
from swdb.writing.texts import FINGERPRINTS, stored_fingerprint
from swdb_native.base import values


@dataclass(frozen=True, slots=True)
class Findings:
    problems: list[str]
    damaged: set[int]  # The numbers of the damaged collections.
    unsound: list[bytes]  # The keys of the damaged and the unknown values.
    has_sound_pages: bool = True


def check(reader: Reader) -> Findings:
    try:
        if problems := pages.problems(os.path.join(reader.lease.path, DATA_FILE)):
            return Findings(problems, set(), [], has_sound_pages=False)
    except OSError as error:
        raise translate(error, reader.lease.path) from None
    found = Findings([], set(), [])
    with reading_ahead(extent_of(reader)):
        stored = _check_values(reader, found)
    for described in manifest.every_sound(reader):
        stored -= {described.number, described.staged}
        if described.number not in found.damaged and (flaws := _flaws(reader, described)):
            found.damaged.add(described.number)
            found.problems.extend(flaws)
        elif reader.get_if_sound(keys.collection(described.number) + keys.LOST):
            found.problems.append(f"collection {brief(described.name)}: a repair has not finished")
    if stored and not found.problems:
        found.problems.append("there is data from a collection that has no manifest")
    found.damaged.update(stored)
    found.problems[:] = dict.fromkeys(found.problems)
    return found


def _check_values(reader: Reader, found: Findings) -> set[int]:
    """Returns the numbers of the collections that have values."""
    prefixes = set()
    for key, value in reader.unverified(b""):
        is_owned = key.startswith(keys.COLLECTIONS) and len(key) > keys.COLLECTION_BYTES
        is_known = is_owned or key.startswith((keys.MANIFESTS, keys.PENDING)) or key in keys.FORMATS
        if not (is_known and values.is_sound(key, value)):
            found.problems.append(damage.describe(reader.raw, key))
            found.unsound.append(key)
        elif is_owned:
            prefixes.add(key[: keys.COLLECTION_BYTES])
    # The number in a damaged key may be one that no collection has ever had.
    found.damaged.update(
        _number(x) for x in found.unsound if x[: keys.COLLECTION_BYTES] in prefixes
    )
    for key in keys.FORMATS:
        if reader.raw.get(key) is None:
            found.problems.append(damage.describe(reader.raw, key))
    return set(map(_number, prefixes))


def _number(key: bytes) -> int:
    return int.from_bytes(key[1 : keys.COLLECTION_BYTES])


def _flaws(reader: Reader, described: Manifest) -> list[str]:
    flaws: list[str] = []
    try:
        flaws += (f"collection {brief(described.name)}: {x}" for x in _each(reader, described))
    except CorruptionError as error:
        flaws.append(damage.problem_of(error))
    return flaws


def _each(reader: Reader, described: Manifest) -> Iterator[str]:
    # The collection is opened again, because a handle verifies its own segments only once.
    collection = OpenCollection(described)
    view = collection.view(reader)
    for setting in FINGERPRINTS:
        stored_fingerprint(reader, described.number, setting)  # This raises if it is malformed.
    flaws = [x for segment_view in view.segments for x in flaws_of_segment(segment_view, described)]
    yield from flaws or flaws_of_records(reader, collection, view)
