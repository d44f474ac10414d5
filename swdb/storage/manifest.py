"""A collection's manifest: its settings and its segments, in one value that each write replaces."""

from __future__ import annotations

import dataclasses
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Final, Literal, NamedTuple, TypeAlias

import msgpack

from swdb.encoders.names import Bm25Name, by_language
from swdb.errors import CorruptionError, brief
from swdb.params import BuildParams
from swdb.storage import damage, keys
from swdb.storage.transactions import Reader, Writer

Kind: TypeAlias = Literal["buffer", "flat", "wave"]


@dataclass(frozen=True, slots=True)
class Settings:
    precision: str = "float32"
    index: str = "wave"
    budget: float | None = None
    idf: bool = False
    encoder: str | None = None
    build: BuildParams = field(default_factory=BuildParams)
    searchable: tuple[str, ...] = ()
    dense: int | str | None = None  # The size of the dense vectors, or the model that makes them.
    metric: str = "cosine"
    # This follows from `dense`, and is 0 without it. It is stored so that no model has to be loaded
    # to find it out.
    dense_size: int = 0

    @property
    def dense_model(self) -> str | None:
        return self.dense if isinstance(self.dense, str) else None

    @property
    def encodes_texts(self) -> bool:
        """Whether a text is turned into a vector of either kind."""
        return self.encoder is not None or self.dense_model is not None

    @property
    def bm25(self) -> Bm25Name | None:
        """The parameters of BM25 if the rows hold counts of terms, or None if they hold weights."""
        return by_language(self.encoder)

    def as_arguments(self) -> dict[str, Any]:
        """Returns the settings as `Database.collection` accepts them."""
        given = {name: getattr(self, name) for name in SETTING_NAMES}
        metric = self.metric if self.dense else None
        return given | {"searchable": list(self.searchable), "metric": metric}

    def as_dict(self) -> dict[str, Any]:
        """Returns the settings in a form that can be written as JSON or msgpack."""
        build = {name: getattr(self.build, name) for name in BuildParams.__slots__}
        return self.as_arguments() | {"build": build}


# These are the settings that a user may give.
SETTING_NAMES: Final = tuple(x.name for x in dataclasses.fields(Settings) if x.name != "dense_size")


class Entry(NamedTuple):
    """A segment, as the manifest lists it."""

    number: int
    kind: Kind
    rows: int
    entries: int  # The number of non-zero weights in its rows.
    hurried: bool = False  # True for a wave segment that was built without a graph, to save time.
    deleted: int = 0
    stamp: int = 0  # A random number that changes with each delete. It is 0 before the first.
    revision: int = 0  # A random number that changes when tuning replaces the head, or else 0.
    size: int = 0  # The bytes of its rows and field index. The first format leaves it 0.

    @property
    def live(self) -> int:
        return self.rows - self.deleted


class Manifest(NamedTuple):
    name: str
    number: int
    settings: Settings
    term_kind: Literal["int", "str"] | None = None
    vocabulary: int = 0
    next_serial: int = 0
    payload_bytes: int = 0
    segments: tuple[Entry, ...] = ()
    # While a merge runs outside the write lock, `staged` is the segment that it is writing, and
    # `claimed` are those that it will replace, which writers leave in place. If the merge's process
    # dies, the next merge clears both. A rebuild uses them too, as `swdb.storage.catalog` explains.
    staged: int = 0
    claimed: tuple[int, ...] = ()
    total_length: int = 0  # If the rows hold counts of terms, this is the sum of the live ones.
    origin: int = 0  # If it has been rebuilt, this is the number that it had at first.
    is_draft: bool = False  # A draft is to replace the collection that has its name.

    @property
    def identity(self) -> int:
        """A number that stays the same when the collection is renamed or rebuilt."""
        return self.origin or self.number

    @property
    def key(self) -> bytes:
        return keys.collection(self.number) + keys.UNNAMED if self.is_draft else key_of(self.name)

    def weighting(self, records: int) -> tuple[float, ...]:
        """Returns BM25's k1, b and the mean length of so many records, if the rows hold counts."""
        if (bm25 := self.settings.bm25) is None:
            return ()
        return bm25.k1, bm25.b, max(1, self.total_length) / max(1, records)


def key_of(name: str) -> bytes:
    return keys.named(keys.MANIFESTS, name)


def create(writer: Writer, name: str, settings: Settings) -> Manifest:
    """Stores a new manifest, and spare copies of the name and the settings for repairs."""
    made = Manifest(name, keys.random_number(), settings)
    writer.put(keys.collection(made.number) + keys.NAME, keys.to_bytes(name))
    put_settings(writer, made)
    put(writer, made)
    return made


def put_settings(writer: Writer, manifest: Manifest) -> None:
    """Stores the copy of the settings that a repair uses if the manifest is damaged."""
    key = keys.collection(manifest.number) + keys.SETTINGS
    writer.put(key, msgpack.packb(_fields_of(manifest.settings)))


def put(writer: Writer, manifest: Manifest) -> bytes:
    fields = manifest._asdict()
    fields["settings"] = _fields_of(manifest.settings)
    number: int = fields.pop("number")
    packed: bytes = msgpack.packb(fields, unicode_errors="surrogatepass")
    value = number.to_bytes(8, "big") + packed
    writer.put_at_commit(manifest.key, value)
    return value


@lru_cache(maxsize=64)
def _fields_of(settings: Settings) -> dict[str, Any]:
    stored = settings.as_dict()
    if settings.dense:
        return stored | {"dense_size": settings.dense_size}
    return {name: value for name, value in stored.items() if name not in ("dense", "metric")}


def decode(value: bytes) -> Manifest:
    try:
        fields = msgpack.unpackb(value[8:], use_list=False, unicode_errors="surrogatepass")
        fields["settings"] = _settings(fields["settings"])
        fields["segments"] = tuple([Entry(*entry) for entry in fields["segments"]])
        return Manifest(number=number_in(value), **fields)
    except (ValueError, TypeError, KeyError, msgpack.UnpackException) as error:
        raise damage.error(f"a collection's manifest is malformed: {brief(error)}") from None


def _settings(fields: Any) -> Settings:
    return Settings(**fields | {"build": BuildParams(**fields["build"])})


def number_in(value: bytes) -> int:
    """Returns the collection's number, which can be read without decoding the rest."""
    return int.from_bytes(value[:8], "big")


def get(reader: Reader, name: str) -> Manifest | None:
    value = reader.get(key_of(name))
    return None if value is None else decode(value)


def every(reader: Reader) -> list[Manifest]:
    reader.confirm_complete(keys.MANIFESTS, listed := reader.keys(keys.MANIFESTS))
    return [decode(reader.need(key)) for key in listed]


def every_sound(reader: Reader) -> list[Manifest]:
    """Returns the undamaged manifests, for work that one damaged collection should not stop."""
    found = []
    for key in reader.keys(keys.MANIFESTS):
        with suppress(CorruptionError):
            found.append(decode(reader.need(key)))
    return found


def recover(reader: Reader, number: int) -> tuple[str | None, Settings]:
    """Reads the spare copies of a collection's name and settings.

    A damaged name is returned as None, and damaged settings as the defaults.
    """
    name = reader.get_if_sound(keys.collection(number) + keys.NAME)
    settings = reader.get_if_sound(keys.collection(number) + keys.SETTINGS)
    return (
        None if name is None else str(keys.from_bytes(name)),
        Settings() if settings is None else _settings(msgpack.unpackb(settings, use_list=False)),
    )
