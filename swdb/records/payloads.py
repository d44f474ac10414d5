"""A record's metadata and text as one value.

A payload is empty when the record has neither. Otherwise its first byte is 0 or 1, and the rest is
the msgpack array `[metadata, text]`: as it is after 0, and as one zstandard frame after 1. Strings
are UTF-8 in which lone surrogates are allowed. There are two extension types, both big-endian:

    1  an int outside msgpack's range, in two's complement
    2  a datetime: int64 microseconds of its wall clock since 1970, then, if it is aware, int64
       microseconds of its offset from UTC
"""

import struct
import threading
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta, timezone
from functools import cache
from typing import Any, Final

import msgpack
import numpy as np
import zstandard

from swdb.errors import CorruptionError, InputError, brief
from swdb.extras import importing

MAX_DEPTH: Final = 32
MAX_METADATA_BYTES: Final = 1 << 20
MAX_TEXT_BYTES: Final = 64 << 20
# The array's header takes one byte and the text's at most five.
_MAX_BODY_BYTES: Final = MAX_METADATA_BYTES + MAX_TEXT_BYTES + 6
# Below this size, compression saves little and would double the cost of reading a hit.
_COMPRESS_FROM: Final = 1024

_RAW: Final = 0
_COMPRESSED: Final = 1
RAW_START: Final = b"\x00\x92"  # With the header of an array of two.
_BIG_INT: Final = 1
_DATETIME: Final = 2
_EPOCH: Final = datetime(1970, 1, 1)
_MICROSECOND: Final = timedelta(microseconds=1)
_METADATA_TOO_LARGE: Final = "the metadata takes more than 1 MiB"
_METADATA_TYPES: Final = {dict, type(None)}
_TEXT_TYPES: Final = {str, type(None)}
_DAMAGE: Final = (
    ValueError,
    TypeError,
    OverflowError,
    struct.error,
    msgpack.UnpackException,
    zstandard.ZstdError,
)

# zstandard's contexts are slow to make and unsafe to share, so each thread keeps its own.
_contexts: Final = threading.local()


def pack(metadata: object, text: object) -> bytes:
    """Check and encode a record's metadata and text, either of which may be None."""
    if metadata is None and text is None:
        return b""
    if text is not None and not isinstance(text, str):
        raise InputError(f"the text must be a str, not {type(text).__name__}")
    packer = msgpack.Packer(default=_to_extension, unicode_errors="surrogatepass")
    packed_metadata: bytes = packer.pack(plain(metadata))
    if len(packed_metadata) > MAX_METADATA_BYTES:
        raise InputError(_METADATA_TOO_LARGE)
    # A character takes at least a byte, so the first test saves encoding a hopeless text.
    if len(text or "") > MAX_TEXT_BYTES or len(packed := packer.pack(text)) > MAX_TEXT_BYTES + 5:
        raise InputError("the text takes more than 64 MiB")
    value = b"".join((RAW_START, packed_metadata, packed))
    if len(value) >= _COMPRESS_FROM:
        frame = _compress(memoryview(value)[1:])
        if len(frame) < len(value) * 7 // 8:
            return b"\x01" + frame
    return value


def unpack(value: bytes | memoryview) -> tuple[dict[str, Any] | None, str | None]:
    """The metadata and text that `pack` was given. They keep no reference to `value`."""
    if not value:
        return None, None
    try:
        if value[0] == _RAW:
            body = value[1:]
        elif value[0] == _COMPRESSED:
            body = _decompress(value[1:])
        else:
            raise ValueError(f"unknown encoding {value[0]}")
        metadata, text = msgpack.unpackb(
            body, ext_hook=_from_extension, unicode_errors="surrogatepass"
        )
        if metadata is not None and type(metadata) is not dict:
            raise ValueError("the metadata is not a dict")
        if text is not None and type(text) is not str:
            raise ValueError("the text is not a str")
    except _DAMAGE as error:
        raise CorruptionError(f"a record's metadata or text is damaged: {brief(error)}") from None
    return metadata, text


def unpack_bodies(bodies: bytes, count: int) -> list[Any] | None:
    """From what follows `RAW_START` in some payloads, each one's metadata and text.

    Gives None if one is unsound or has a lone surrogate, for `unpack` to deal with.
    """
    try:
        parts: list[Any] = _quick_decoder()(b"\xdd" + (2 * count).to_bytes(4) + bodies)
    except (*_DAMAGE, RecursionError):
        return None
    is_sound = _METADATA_TYPES.issuperset(map(type, parts[::2]))
    return parts if is_sound and _TEXT_TYPES.issuperset(map(type, parts[1::2])) else None


@cache
def _quick_decoder() -> Callable[[bytes], Any]:
    """Three times as fast as msgpack's. Its import is slow, so it waits for the first search."""
    with importing:
        import msgspec.msgpack

    return msgspec.msgpack.Decoder(ext_hook=_from_extension).decode


def plain(metadata: object) -> dict[str, Any] | None:
    """Check metadata, and give it as `unpack` would. That may be the very dict passed in."""
    if metadata is None:
        return None
    if type(metadata) is dict and _is_flat_and_plain(metadata):
        return metadata
    if not isinstance(metadata, Mapping):
        raise InputError(f"the metadata must be a dict, not {type(metadata).__name__}")
    try:
        fields: dict[str, Any] = Checker(MAX_METADATA_BYTES, MAX_METADATA_BYTES).plain(metadata)
    except TooLargeError:
        raise InputError(_METADATA_TOO_LARGE) from None
    except BadValueError as error:
        raise InputError(error.describe("metadata")) from None
    return fields


def _is_flat_and_plain(metadata: dict[Any, Any]) -> bool:
    size = 0
    for name, value in metadata.items():
        kind = type(value)
        if type(name) is not str:
            return False
        if kind is str:
            size += len(value)
        elif kind is int:
            size += value.bit_length() >> 3
        elif kind is not float and kind is not bool and value is not None:
            return False
    return size <= MAX_METADATA_BYTES


class TooLargeError(Exception):
    """A `Checker` has used up its allowance."""


class BadValueError(Exception):
    """Something is wrong at `path`, which each container extends as the error passes through."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.path: list[object] = []

    def describe(self, root: str) -> str:
        steps = [f"[{brief(step, 40)}]" for step in reversed(self.path)]
        if len(steps) > 8:
            steps[4:-3] = ["..."]
        return f"{root}{''.join(steps)} {self}"


class Checker:
    """Turns a user's values into built-in types, within an allowance of values and of bytes.

    The allowance is spent on the way, as a few lists that share their parts can stand for more
    than memory holds.
    """

    def __init__(self, values: int, size: int) -> None:
        self._values = values
        self._size = size

    def spend(self, size: int) -> None:
        """Account for one value of at least `size` bytes."""
        self._values -= 1
        self._size -= size
        if self._values < 0 or self._size < 0:
            raise TooLargeError

    def plain(self, value: Any, depth: int = 1) -> Any:
        kind = type(value)
        if kind is str or kind is bytes:
            self.spend(len(value))
        elif kind is int:
            self.spend(value.bit_length() >> 3)
        elif kind is float or kind is bool or value is None:
            self.spend(0)
        elif isinstance(value, (list, tuple, dict, Mapping)):
            return self._container(value, depth)
        elif isinstance(value, datetime):
            self.spend(8)
            return _plain_datetime(value)
        else:
            return self.plain(_built_in(value), depth)
        return value

    def _container(self, value: Any, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise BadValueError(f"is nested more than {MAX_DEPTH} deep, or contains itself")
        self.spend(0)
        is_list = isinstance(value, (list, tuple))
        result: Any = [None] * len(value) if is_list else {}
        for step, item in enumerate(value) if is_list else value.items():
            place = step if is_list else self.name(step)
            try:
                result[place] = self.plain(item, depth + 1)
            except BadValueError as error:
                error.path.append(place)
                raise
        return result

    def name(self, key: object) -> str:
        """A dict's key as a built-in str."""
        if not isinstance(key, str):
            raise BadValueError(f"has the key {brief(key)}, but keys must be strings")
        self.spend(len(key))
        return str.__str__(key)


def _built_in(value: object) -> object:
    """The built-in value behind a NumPy scalar, a buffer or a subclass, such as an enum."""
    if isinstance(value, str):
        return str.__str__(value)  # str() of an enum member is its name.
    if isinstance(value, (bytes, bytearray, memoryview)):
        return bytes(value)
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, (int, np.integer)) and not isinstance(value, np.timedelta64):
        return int(value)
    if isinstance(value, (float, np.floating)):
        return float(value)
    if isinstance(value, np.datetime64):
        # item() gives an int for nanoseconds, and for a year that datetime lacks.
        moment = value.astype("datetime64[us]").item()
        if isinstance(moment, int):
            raise BadValueError("is outside the years 1 to 9999")
        return moment
    raise BadValueError(
        f"is of type {type(value).__name__}; "
        "use None, bool, int, float, str, bytes, datetime, list or dict"
    )


def _plain_datetime(value: datetime) -> datetime:
    try:
        offset = value.utcoffset()
        zone = None if offset is None else timezone(offset)
        return datetime.combine(value.date(), value.time(), zone)
    except (ValueError, TypeError, NotImplementedError):  # pandas.NaT, or a broken tzinfo.
        raise BadValueError("is not a valid datetime") from None


def _to_extension(value: int | datetime) -> Any:
    if isinstance(value, int):
        data = value.to_bytes(value.bit_length() // 8 + 1, "big", signed=True)
        return msgpack.ExtType(_BIG_INT, data)
    data = struct.pack(">q", (value.replace(tzinfo=None) - _EPOCH) // _MICROSECOND)
    if (offset := value.utcoffset()) is not None:
        data += struct.pack(">q", offset // _MICROSECOND)
    return msgpack.ExtType(_DATETIME, data)


def _from_extension(code: int, data: bytes | memoryview) -> int | datetime:
    if code == _BIG_INT:
        return int.from_bytes(data, "big", signed=True)
    if code != _DATETIME:
        raise ValueError(f"unknown extension type {code}")
    moment = _EPOCH + timedelta(microseconds=struct.unpack_from(">q", data)[0])
    if len(data) == 8:
        return moment
    offset = timedelta(microseconds=struct.unpack(">q", data[8:])[0])
    return moment.replace(tzinfo=timezone(offset))


def _compress(body: memoryview) -> bytes:
    if not hasattr(_contexts, "compressor"):
        _contexts.compressor = zstandard.ZstdCompressor(level=3, write_checksum=True)
    frame: bytes = _contexts.compressor.compress(body)
    return frame


def _decompress(frame: bytes | memoryview) -> bytes:
    # The decompressor allocates whatever size the frame states.
    if not 0 < zstandard.frame_content_size(frame) <= _MAX_BODY_BYTES:
        raise ValueError("the frame states an impossible size")
    if not hasattr(_contexts, "decompressor"):
        _contexts.decompressor = zstandard.ZstdDecompressor()
    body: bytes = _contexts.decompressor.decompress(frame, allow_extra_data=False)
    return body
