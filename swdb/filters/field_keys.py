"""Byte keys for a record's id and metadata, which sort as the values do.

A key is a path, a kind and a value. A path is the field's dotted name in UTF-8, or 0xC0 for the id.
One that grows past 64 bytes is replaced by 0xC1 and its 16-byte digest. A kind is a byte that UTF-8
never uses, so it also ends the path, and the keys of one field lie together.

    kind              value
    F5  null          nothing
    F6  bool          0 or 1
    F7  NaN           nothing
    F8  number < 0    one minus the magnitude's fraction
    F9  number >= 0   the magnitude's fraction
    FA  str           UTF-8, lone surrogates allowed
    FB  bytes         themselves
    FC  datetime      2**63 + microseconds since 1970 UTC, in 8 bytes; a naive one counts as UTC,
                      and a date as its midnight
    FD  list or dict  a 16-byte digest of the contents

A magnitude is read as a binary fraction, and written big-endian without trailing zero bytes. Its
bits are those of a float64, whose mantissa goes on for as long as an int needs, so ints and floats
compare exactly. From 2**1024 the exponent is 0x80 and 24 unbiased bits. Infinity is 0xFF.
"""

import math
import struct
from datetime import UTC, date, datetime, timedelta
from hashlib import blake2b
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

ID_PATH: Final = b"\xc0"
_DIGESTED_PATH: Final = b"\xc1"
# Every key repeats its path, so a long name over a long list would otherwise take gigabytes.
_MAX_PATH_BYTES: Final = 64
_MAX_CACHED_PATHS: Final = 4096

NULL: Final = b"\xf5"
_BOOL: Final = b"\xf6"
NAN: Final = b"\xf7"
_NEGATIVE: Final = b"\xf8"
_POSITIVE: Final = b"\xf9"
_STR: Final = b"\xfa"
_BYTES: Final = b"\xfb"
_DATETIME: Final = b"\xfc"
_CONTAINER: Final = b"\xfd"
# Every encoded value lies in this half-open range.
ALL_KINDS: Final = (NULL, b"\xfe")
# This range leaves out lists and dicts.
SCALAR_KINDS: Final = (NULL, _CONTAINER)

_EXACT_IN_FLOAT: Final = 1 << 53
_EPOCH: Final = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND: Final = timedelta(microseconds=1)
_pack_float: Final = struct.Struct(">d").pack
_paths: Final[dict[str, bytes]] = {}


def record_keys(id: int | str, metadata: dict[str, Any] | None) -> list[bytes]:
    """Returns a record's distinct keys, with the id's first. `metadata` must be checked."""
    keys = [ID_PATH + encode(id)]
    if metadata:
        flat = True
        for name, value in metadata.items():
            path = _paths.get(name) or field_path(name)
            kind = type(value)
            if kind is list or kind is dict:
                _add_keys(keys, path, value)
                flat = False
            else:
                keys.append(path + encode(value))
        if not flat:
            return list(dict.fromkeys(keys))
    return keys


def int_id_keys(ids: NDArray[np.int64]) -> tuple[bytes, NDArray[np.int64]]:
    """Returns the keys of many int ids end to end, and the `len(ids) + 1` offsets around them."""
    negative = ids < 0
    magnitude = np.abs(ids).astype(np.uint64)
    exponent = (np.frexp(np.maximum(magnitude, 1).astype(np.float64))[1] - 1).astype(np.uint64)
    exponent -= (magnitude >> exponent == 0) & (ids != 0)  # The float may have rounded up.
    mantissa = magnitude << (63 - exponent) << 1
    # The fraction has up to 75 bits: 16 in the head and the others in the tail.
    head = np.where(ids == 0, 0, (exponent + 1023) << 4 | mantissa >> 60)
    tail = mantissa << 4

    keys = np.empty(len(ids), [("path", "u1"), ("kind", "u1"), ("head", ">u2"), ("tail", ">u8")])
    keys["path"] = ID_PATH[0]
    keys["kind"] = np.where(negative, _NEGATIVE[0], _POSITIVE[0])
    keys["head"] = np.where(negative, ~head + (tail == 0), head)
    keys["tail"] = np.where(negative, -tail, tail)
    width = keys.itemsize
    table = keys.view(np.uint8).reshape(-1, width)
    lengths = width - np.argmax(table[:, ::-1] != 0, axis=1)
    offsets = np.zeros(len(ids) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return table[np.arange(width) < lengths[:, None]].tobytes(), offsets


def field_path(name: str) -> bytes:
    """Returns the bytes that start every key of the field with this dotted name."""
    path = _paths.get(name)
    if path is None:
        path = _extend(b"", name)
        if len(name) <= _MAX_PATH_BYTES:
            if len(_paths) >= _MAX_CACHED_PATHS:
                _paths.clear()
            _paths[name] = path
    return path


def encode(value: Any) -> bytes:
    """Returns a key's kind and value. A filter finds two values equal if these bytes are."""
    kind = type(value)
    if kind is str:
        text: str = value
        return _STR + text.encode("utf-8", "surrogatepass")
    if kind is int or kind is float:
        if 0 < value <= _EXACT_IN_FLOAT:
            return _POSITIVE + _pack_float(value).rstrip(b"\0")
        return _number(value)
    if kind is bool:
        return _BOOL + (b"\1" if value else b"\0")
    if value is None:
        return NULL
    if kind is bytes:
        return _BYTES + bytes(value)
    if kind is list:
        return _list_digest([encode(item) for item in value])
    if kind is dict:
        return _dict_digest({name: encode(item) for name, item in value.items()})
    if kind is date:
        value = datetime(value.year, value.month, value.day)
    moment: datetime = value if value.tzinfo else value.replace(tzinfo=UTC)
    return _DATETIME + ((moment - _EPOCH) // _MICROSECOND + (1 << 63)).to_bytes(8, "big")


def decode(encoded: bytes) -> Any:
    """Reverses `encode`, or raises `LookupError` for a kind that does not tell the value's type."""
    kind, rest = encoded[:1], encoded[1:]
    if kind == _STR:
        return rest.decode("utf-8", "surrogatepass")
    return {NULL: None, _BOOL: rest == b"\1", NAN: math.nan, _BYTES: rest}[kind]


def comparable_range(encoded: bytes) -> tuple[bytes, bytes]:
    """Returns the half-open range of the encoded values that have the same kind as this one."""
    kind = encoded[:1]
    if kind in (_NEGATIVE, _POSITIVE):
        return _NEGATIVE, _STR
    return kind, bytes([kind[0] + 1])


def grouped_ranges() -> tuple[list[tuple[bytes, bytes]], list[tuple[bytes, bytes]]]:
    """Returns the ranges of the plain values but None, and of the lists and dicts but `[]`."""
    empty = encode([])
    return [(_BOOL, _CONTAINER)], [(_CONTAINER, empty), (empty + b"\0", ALL_KINDS[1])]


def _number(value: int | float) -> bytes:
    if value == 0:
        return _POSITIVE
    magnitude = abs(value)
    if isinstance(magnitude, int):
        exponent = magnitude.bit_length() - 1
        head, bits = (1023 + exponent, 12) if exponent < 1024 else (1 << 31 | exponent, 32)
        fraction, bits = (head - 1 << exponent) + magnitude, bits + exponent
    elif math.isnan(magnitude):
        return NAN
    elif math.isinf(magnitude):
        fraction, bits = 0xFF, 8
    else:
        fraction, bits = int.from_bytes(_pack_float(magnitude), "big"), 64
    if value < 0:
        fraction = (1 << bits) - fraction
    digits = (fraction << (-bits % 8)).to_bytes((bits + 7) // 8, "big")
    return (_NEGATIVE if value < 0 else _POSITIVE) + digits.rstrip(b"\0")


def _add_keys(keys: list[bytes], path: bytes, value: Any) -> bytes:
    """Adds the keys of a value and of all that a filter can reach in it, and encodes the value."""
    if type(value) is dict:
        prefix = path + b"."
        encoded = _dict_digest(
            {name: _add_keys(keys, _extend(prefix, name), item) for name, item in value.items()}
        )
    elif type(value) is list:
        # As in MongoDB, a list directly inside a list is only matched whole.
        items = [_add_keys(keys, path, x) if type(x) is dict else encode(x) for x in value]
        keys += [path + item for item in items]
        encoded = _list_digest(items)
    else:
        encoded = encode(value)
    keys.append(path + encoded)
    return encoded


def _extend(prefix: bytes, name: str) -> bytes:
    encoded = name.encode("utf-8", "surrogatepass")
    path = prefix + encoded
    if len(path) > _MAX_PATH_BYTES:
        # The path is shortened one step at a time, so that it is the same whether its dots came
        # from a name or from nesting.
        for step in encoded.split(b"."):
            path = prefix + step
            if len(path) > _MAX_PATH_BYTES:
                path = _DIGESTED_PATH + blake2b(path, digest_size=16).digest()
            prefix = path + b"."
    return path


def _list_digest(items: list[bytes]) -> bytes:
    return _digest(b"[", items)


def _dict_digest(fields: dict[str, bytes]) -> bytes:
    return _digest(b"{", [part for name in sorted(fields) for part in (encode(name), fields[name])])


def _digest(opening: bytes, parts: list[bytes]) -> bytes:
    contents = opening + b"".join([len(part).to_bytes(4, "big") + part for part in parts])
    return _CONTAINER + blake2b(contents, digest_size=16).digest()
