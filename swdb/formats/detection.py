"""Recognises a file's format from its first bytes. Nothing here opens a file."""

from __future__ import annotations

import codecs
import re
import struct
from typing import Final, Literal

import numpy as np

from swdb.formats.options import ReadOptions
from swdb.formats.sniffing import kind_of_text
from swdb.vectors import MAX_TERMS

_AS_TEXT: Final = "or use --format text to store it as it is"
# These are the kinds of file that are recognised but not read, each with what to tell the user.
OTHER_KINDS: Final = {
    "binary": "this is a binary file of no kind that swdb reads; use --format to name its format, "
    "or --encoding if it is text",
    "document": "this is a PDF, PostScript or RTF document; save it as text or HTML",
    "office": "this is an office document or a ZIP archive; unpack an archive, save a "
    "spreadsheet as CSV, and save a document as text or HTML",
    "numpy": "this is a NumPy array; to import its rows as dense vectors, give it a name that ends "
    "in .npy, and use --dense SIZE for a new collection",
    "compressed": "this file's compression is not gzip or Zstandard; decompress it first",
    "xml": f"this is XML, but not HTML or TREC's; convert it to JSON Lines or CSV, {_AS_TEXT}",
    "numbers": "this is columns of numbers, not prose; give a run's judgements to "
    f"'swdb search --qrels', {_AS_TEXT}",
}
_SIGNATURES: Final = {
    "document": re.compile(rb"%PDF-\d|%!PS|\{\\rtf\d"),
    "office": re.compile(rb"PK\x03\x04|\xd0\xcf\x11\xe0"),
    "compressed": re.compile(rb"BZh[1-9]1AY|\xfd7zXZ|\x1f\x9d|7z\xbc\xaf|\x04\x22\x4d\x18"),
}
_MARKS: Final = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A CIFF file starts with its header's length, the version 1, and the key of a count.
_CIFF: Final = re.compile(rb"[\x80-\xff]{0,2}[\x00-\x7f]\x08\x01[\x10\x18]")
# Text has few of these. Backspaces and escapes are left out, since logs and manuals have many.
_CONTROLS: Final = re.compile("[\0-\x07\x0e-\x19\x7f]")
_TABLE_SUFFIXES: Final = (".csv", ".tsv")
# These are the names that the first array can have in a file that SciPy saves.
_SCIPY: Final = re.compile(rb"(indices|row|coords)\.npy")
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


def format_of(
    head: bytes, suffix: str, options: ReadOptions, *, is_named: bool, is_piped: bool
) -> str:
    """Returns one of the formats, one of `OTHER_KINDS`, or "empty".

    The content decides where it can. Otherwise the suffix does, so that a broken file gets an error
    about the format that it was meant to have.

    A doubtful file is accepted if the user named it, but not if it was only found in a folder.
    """
    if head.startswith(b"PAR1") and b"\0" in head:
        return "parquet"
    if head.startswith(b"\x93NUMPY"):
        return "numpy"
    if head.startswith(b"PK\x03\x04"):
        is_npz = (is_named and b".npy" in head[:200]) or _SCIPY.match(head, 30)
        return "npz" if is_npz else "office"
    if _is_csr(head):
        return "csr"
    if _CIFF.match(head):
        return "ciff"
    if _is_seismic(head):
        return "seismic"
    if suffix in (".csr", ".ciff"):
        return suffix[1:]
    if other := next((kind for kind, start in _SIGNATURES.items() if start.match(head)), None):
        return other
    text = text_of(head, options.encoding)
    start = text[:4096]
    controls = start.count("\0") if suffix in _TABLE_SUFFIXES else len(_CONTROLS.findall(start))
    if controls <= 2 + len(start) // 50 and ("\0" not in start or suffix in _TABLE_SUFFIXES):
        return kind_of_text(text, suffix, options, is_named=is_named, is_piped=is_piped)
    return "seismic" if suffix == ".bin" and is_named else "binary"


def text_of(head: bytes, encoding: str | None) -> str:
    """Decodes a file's first bytes for a guess at their form. Each line ends in a newline."""
    text = head.decode(encoding_of(head, encoding), "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(head: bytes, chosen: str | None) -> str:
    """Returns the encoding that a byte-order mark stands for, the chosen one, or a Unicode one."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if chosen:
        return chosen
    for encoding, zeros, letters in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if len(head) > 1 and not any(head[zeros:8:2]) and min(head[letters:8:2]) >= 9:
            return encoding
    return "utf-8"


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
