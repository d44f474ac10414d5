"""A collection's manifest: its settings and its segments, in one value that each write replaces."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

import msgpack

from swdb.errors import CorruptionError, brief
from swdb.params import BuildParams
from swdb.storage import keys
from swdb.storage.transactions import Reader, Writer

Kind: TypeAlias = Literal["buffer", "flat", "wave"]


@dataclass(frozen=True, slots=True)
class Settings:
    precision: str = "float32"
    index: str = "wave"
    budget: float | None = None
    idf: bool = False
    build: BuildParams = field(default_factory=BuildParams)

    def as_dict(self) -> dict[str, Any]:
        build = {name: getattr(self.build, name) for name in BuildParams.__slots__}
        return {name: getattr(self, name) for name in self.__slots__} | {"build": build}


class Entry(NamedTuple):
    """A segment, as the manifest lists it."""

    number: int
    kind: Kind
    rows: int
    entries: int  # The non-zeros of its rows.
    hurried: bool = False  # A wave segment that was built without its graph, to be done sooner.
    deleted: int = 0
    stamp: int = 0  # Names the present bitmap of live rows: random, or 0 while none is deleted.
    revision: int = 0  # Names the present head, which tuning replaces: random, or 0 as built.

    @property
    def live(self) -> int:
        return self.rows - self.deleted


@dataclass(frozen=True, slots=True)
class Manifest:
    name: str
    number: int
    settings: Settings
    term_kind: Literal["int", "str"] | None = None
    vocabulary: int = 0
    next_serial: int = 0
    payload_bytes: int = 0
    segments: tuple[Entry, ...] = ()
    # A merge that runs outside the write lock: the segment that it stages, and its sources, which
    # writers leave in place. If its process dies, the next merge sweeps it.
    staged: int = 0
    claimed: tuple[int, ...] = ()


def key_of(name: str) -> bytes:
    return keys.named(keys.MANIFESTS, name)


def put(writer: Writer, manifest: Manifest) -> bytes:
    fields = {name: getattr(manifest, name) for name in Manifest.__slots__}
    fields["settings"] = manifest.settings.as_dict()
    value: bytes = msgpack.packb(fields, unicode_errors="surrogatepass")
    writer.put_at_commit(key_of(manifest.name), value)
    return value


def decode(value: bytes) -> Manifest:
    try:
        fields = msgpack.unpackb(value, use_list=False, unicode_errors="surrogatepass")
        settings = fields["settings"]
        fields["settings"] = Settings(**settings | {"build": BuildParams(**settings["build"])})
        fields["segments"] = tuple(map(Entry._make, fields["segments"]))
        return Manifest(**fields)
    except (ValueError, TypeError, KeyError, msgpack.UnpackException) as error:
        raise CorruptionError(f"a collection's manifest is damaged: {brief(error)}") from None


def get(reader: Reader, name: str) -> Manifest | None:
    value = reader.get(key_of(name))
    return None if value is None else decode(value)


def every(reader: Reader) -> list[Manifest]:
    return [decode(reader.get(key) or b"") for key in reader.keys(keys.MANIFESTS)]
