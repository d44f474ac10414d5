"""Recognises a file's format from its first bytes. Nothing here opens a file."""

from __future__ import annotations

import codecs
import re
import struct
from typing import Final, Literal, TypeAlias

import numpy as np

from swdb.vectors import MAX_TERMS

Format: TypeAlias = Literal["csr", "npz", "seismic", "parquet", "jsonl", "tsv", "text", "empty"]

_MARKS: Final = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_JSON: Final = re.compile(r'[\s\ufeff]*(\[\s*)?(\{\s*["}]|(?<=[\[\s])\]\s*$)')
_JSON_SUFFIXES: Final = (".json", ".jsonl", ".ndjson")
_PROSE_SUFFIXES: Final = (".md", ".markdown", ".rst")
# These are the names that the first array can have in a file that SciPy saves.
_SCIPY: Final = re.compile(rb"(indices|row|coords)\.npy")
_TSV_LINE: Final = re.compile(r"\S+ *\t")
# No real file has a count this high, but any eight bytes of text would give one.
_IMPLAUSIBLE_COUNT: Final = 1 << 48
# Text or noise, read as weights, soon falls outside this range.
_WEIGHTS: Final = (1e-20, 1e20)


def wrapping_of(head: bytes) -> Literal["gzip", "zstandard", "tar"] | None:
    if head.startswith(b"\x28\xb5\x2f\xfd") or head[1:4] == b"\x2a\x4d\x18":
        return "zstandard"
    if head[257:262] == b"ustar" and head[262:263] in b"\0 " and b"\0" in head[:257]:
        return "tar"
    # A matrix of 559,903 rows starts with the same bytes as gzip.
    if head.startswith(b"\x1f\x8b\x08") and not (_is_csr(head) or _is_seismic(head)):
        return "gzip"
    return None


def format_of(head: bytes, suffix: str, *, is_named: bool) -> Format | None:
    """Returns the format, or None if it is unknown.

    The content decides where it can. Otherwise the suffix does, so that a broken file gets an error
    about the format that it was meant to have.

    A doubtful file is accepted if the user named it, but not if it was only found in a folder.
    """
    if head.startswith(b"PAR1") and b"\0" in head:
        return "parquet"
    if head.startswith(b"PK\x03\x04"):
        return "npz" if (is_named and b".npy" in head[:200]) or _SCIPY.match(head, 30) else None
    if _is_csr(head):
        return "csr"
    if _is_seismic(head):
        return "seismic"
    if suffix == ".csr":
        return "csr"
    if (encoding := encoding_of(head)) is not None:
        return _kind_of_text(head.decode(encoding, "replace"), suffix, is_named)
    return "seismic" if suffix == ".bin" and is_named else None


def marked_encoding(head: bytes) -> str | None:
    """Returns the encoding that the byte-order mark stands for, if there is one."""
    return next((encoding for mark, encoding in _MARKS.items() if head.startswith(mark)), None)


def encoding_of(head: bytes) -> str | None:
    """Returns the name of the text's encoding, or None if the bytes are not text."""
    if marked := marked_encoding(head):
        return marked
    if b"\0" not in head[:4096]:
        return "utf-8"
    for encoding, zeros, letters in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if len(head) > 1 and not any(head[zeros:8:2]) and min(head[letters:8:2]) >= 9:
            return encoding
    return None


def _kind_of_text(text: str, suffix: str, is_named: bool) -> Format:
    lines = [line for line in text.split("\n") if line.strip("\ufeff \t\r")]
    if not lines:
        return "empty"
    if suffix in _PROSE_SUFFIXES:
        return "text"
    if _JSON.match(text) or suffix in _JSON_SUFFIXES:
        return "jsonl"
    # The last line may be cut short.
    whole = lines[:-1] or lines
    is_table = sum(map(bool, map(_TSV_LINE.match, whole))) >= 0.8 * len(whole)
    return "tsv" if (is_table and is_named) or suffix == ".tsv" else "text"


def _is_csr(head: bytes) -> bool:
    if len(head) < 32:
        return False
    rows, columns, non_zeros, first_offset = struct.unpack_from("<4q", head)
    is_plausible = 0 <= rows < _IMPLAUSIBLE_COUNT and 0 <= non_zeros < _IMPLAUSIBLE_COUNT
    return bool(is_plausible and columns >= 0 and first_offset == 0 and head[4:8] == bytes(4))


def _is_seismic(head: bytes) -> bool:
    """Returns whether the first rows have plausible lengths and weights."""
    words = np.frombuffer(head, "<u4", len(head) // 4)
    place, seen = 1, 0
    for _ in range(min(int(words[0]), 1000) if len(words) else 0):
        if place >= len(words):
            break
        if (size := int(words[place])) > MAX_TERMS:
            return False
        weights = words[place + 1 + size : place + 1 + 2 * size] & 0x7FFFFFFF
        magnitudes = weights[weights > 0].view("<f4")
        if not ((magnitudes > _WEIGHTS[0]) & (magnitudes < _WEIGHTS[1])).all():
            return False
        place, seen = place + 1 + 2 * size, seen + len(magnitudes)
    return seen > 0 or (4 * place == len(head) and b"\0" in head)
