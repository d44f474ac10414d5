"""Packs a record's metadata and text into one byte string, which is called its payload.

A payload is empty when the record has neither. Otherwise its first byte is 0 or 1, and the rest is
the msgpack array `[metadata, text]`. After a 0 the array is uncompressed, and after a 1 it is one
zstandard frame. Strings are UTF-8 in which lone surrogates are allowed. There are three extension
types, all big-endian:

    1  an int outside msgpack's range, in two's complement
    2  a datetime: int64 microseconds of its wall clock since 1970, then, if it is aware, int64
       microseconds of its offset from UTC
    3  a date: int32 days since 1970
"""

import struct
import threading
from collections.abc import Callable, Mapping
from datetime import date, datetime, timedelta, timezone
from functools import cache
from typing import Any, Final

import msgpack
import zstandard

from swdb.errors import CorruptionError, InputError, brief
from swdb.extras import importing
from swdb.records.values import BadValueError, Checker, TooLargeError
from swdb.vectors import pandas_types

MAX_METADATA_BYTES: Final = 1 << 20
MAX_TEXT_BYTES: Final = 64 << 20
# The array's header takes one byte and the text's at most five.
_MAX_BODY_BYTES: Final = MAX_METADATA_BYTES + MAX_TEXT_BYTES + 6
# Below this size, compression saves little and would double the cost of reading a hit.
_COMPRESS_FROM: Final = 1024

_RAW: Final = 0
_COMPRESSED: Final = 1
_RAW_START: Final = b"\x00\x92"  # The byte 0, then msgpack's header for two items.
_NIL: Final = b"\xc0"  # This is None in msgpack.
_BIG_INT: Final = 1
_DATETIME: Final = 2
_DATE: Final = 3
_EPOCH: Final = datetime(1970, 1, 1)
_MICROSECOND: Final = timedelta(microseconds=1)
_METADATA_TOO_LARGE: Final = "the metadata takes more than 1 MiB"
_ITEMS: Final = list[int | tuple[dict[str, Any] | None, str | None]]
FAILURES: Final = (
    RecursionError,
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
    """Checks and packs a record's metadata and text, either of which may be None."""
    if metadata is None and text is None:
        return b""
    if text is not None and not isinstance(text, str):
        raise InputError(f"the text must be a str, not {type(text).__name__}")
    packer = msgpack.Packer(default=_to_extension, unicode_errors="surrogatepass")
    packed_metadata: bytes = packer.pack(plain(metadata))
    if len(packed_metadata) > MAX_METADATA_BYTES:
        raise InputError(_METADATA_TOO_LARGE)
    # A character takes at least a byte, so the first test avoids encoding a text that is too long.
    if len(text or "") > MAX_TEXT_BYTES or len(packed := packer.pack(text)) > MAX_TEXT_BYTES + 5:
        raise InputError("the text takes more than 64 MiB")
    value = b"".join((_RAW_START, packed_metadata, packed))
    return value if len(value) < _COMPRESS_FROM else _smallest(value)


def pack_texts(texts: list[Any]) -> list[bytes] | None:
    """Does what `pack` does for many texts without metadata. Returns None if one needs a check."""
    if set(map(type, texts)) != {str} or max(map(len, texts)) > MAX_TEXT_BYTES // 4:
        return None
    start, pack_text = _RAW_START + _NIL, msgpack.Packer(unicode_errors="surrogatepass").pack
    values = (start + pack_text(text) for text in texts)
    return [x if len(x) < _COMPRESS_FROM else _smallest(x) for x in values]


def _smallest(value: bytes) -> bytes:
    """Returns an uncompressed payload itself, or its compressed form if that is much smaller."""
    frame = _compress(memoryview(value)[1:])
    return b"\x01" + frame if len(frame) < len(value) * 7 // 8 else value


def unpack(value: bytes | memoryview) -> tuple[dict[str, Any] | None, str | None]:
    """Returns the metadata and text that `pack` was given. They do not refer to `value`."""
    if not value:
        return None, None
    try:
        body = (value if value[0] == _RAW else decompress(value))[1:]
        metadata, text = msgpack.unpackb(
            body, ext_hook=_from_extension, unicode_errors="surrogatepass"
        )
        if metadata is not None and type(metadata) is not dict:
            raise ValueError("the metadata is not a dict")
        if text is not None and type(text) is not str:
            raise ValueError("the text is not a str")
    except FAILURES as error:
        raise CorruptionError(f"a record's metadata or text is damaged: {brief(error)}") from None
    return metadata, text


def unpacked_size(value: bytes) -> int:
    """Returns the size that a sound payload has without compression."""
    return len(value) if value[0] == _RAW else zstandard.frame_content_size(value[1:])


@cache
def quick_decoder() -> Callable[[bytes], Any]:
    """Returns a function that decodes a msgpack array of uncompressed payloads.

    It uses msgspec, which is three times as fast as msgpack, but is slow to import and refuses lone
    surrogates. If it raises one of `FAILURES`, the payloads must go through `unpack` instead.
    """
    with importing:
        import msgspec.msgpack

    return msgspec.msgpack.Decoder(_ITEMS, ext_hook=_from_extension).decode


def plain(metadata: object) -> dict[str, Any] | None:
    """Checks metadata, and returns it as `unpack` would. The result may be the same dict."""
    if metadata is None:
        return None
    if type(metadata) is dict and _is_flat_and_plain(metadata):
        return metadata
    if not isinstance(metadata, Mapping):
        if pandas_types.is_missing(metadata):
            return None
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


def _to_extension(value: int | date) -> Any:
    if isinstance(value, int):
        data = value.to_bytes(value.bit_length() // 8 + 1, "big", signed=True)
        return msgpack.ExtType(_BIG_INT, data)
    if not isinstance(value, datetime):
        return msgpack.ExtType(_DATE, struct.pack(">i", (value - _EPOCH.date()).days))
    data = struct.pack(">q", (value.replace(tzinfo=None) - _EPOCH) // _MICROSECOND)
    if (offset := value.utcoffset()) is not None:
        data += struct.pack(">q", offset // _MICROSECOND)
    return msgpack.ExtType(_DATETIME, data)


def _from_extension(code: int, data: bytes | memoryview) -> int | date:
    if code == _BIG_INT:
        return int.from_bytes(data, "big", signed=True)
    if code == _DATE:
        return _EPOCH.date() + timedelta(days=struct.unpack(">i", data)[0])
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


def decompress(value: bytes | memoryview) -> bytes:
    """Returns the uncompressed form of a compressed payload, or raises one of `FAILURES`."""
    if value[0] != _COMPRESSED:
        raise ValueError(f"unknown encoding {value[0]}")
    frame = value[1:]
    # The decompressor allocates whatever size the frame states.
    if not 0 < zstandard.frame_content_size(frame) <= _MAX_BODY_BYTES:
        raise ValueError("the frame states an impossible size")
    if not hasattr(_contexts, "decompressor"):
        _contexts.decompressor = zstandard.ZstdDecompressor()
    body: bytes = _contexts.decompressor.decompress(frame, allow_extra_data=False)
    return bytes([_RAW]) + body
