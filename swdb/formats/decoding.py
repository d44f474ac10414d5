"""Decodes a stream from its character encoding, and makes each line end a newline."""

from __future__ import annotations

import codecs
import io
from collections.abc import Iterator
from typing import Final

from swdb.formats.detection import encoding_of
from swdb.formats.streams import Stream

# This limits one record or line. A text of 64 MiB fits, unless it is mostly escapes.
MOST_CHARACTERS: Final = 256 << 20


def blocks(stream: Stream) -> Iterator[str]:
    codec = codecs.lookup(encoding_of(stream.head, stream.options.encoding))
    encoding = codec.name
    if not encoding.startswith("utf") and looks_like_utf8(stream.head):
        stream.warn("encoding", f"it looks like UTF-8, but was read as {encoding}")
    decoder = codec.incrementaldecoder()
    newlines, line = io.IncrementalNewlineDecoder(None, translate=True), 1
    while True:
        data = stream.read(1 << 18)
        try:
            text = newlines.decode(decoder.decode(data, final=not data), final=not data)
        except UnicodeDecodeError as error:
            # The error knows which byte order a mark at the start of the file chose.
            exact = error.encoding if encoding.startswith("utf") else encoding
            before = error.object[: error.start].decode(exact, "ignore")
            line += newlines.decode(before, final=True).count("\n")
            raise stream.error(
                f"line {line}: the byte {error.object[error.start]:#04x} is not valid "
                f"{encoding.removesuffix('-sig').upper()}; name the file's encoding with "
                "--encoding, such as cp1252, or save it as UTF-8"
            ) from None
        except UnicodeError as error:
            raise stream.error(f"it cannot be read as {encoding}: {error}") from None
        line += text.count("\n")
        if text:
            yield text
        if not data:
            return


def looks_like_utf8(head: bytes) -> bool:
    """Returns whether the bytes are UTF-8 and not just ASCII, which is unlikely by chance."""
    try:
        return not codecs.getincrementaldecoder("utf-8")().decode(head).isascii()
    except UnicodeDecodeError:
        return False


def lines(stream: Stream) -> Iterator[tuple[int, str]]:
    """Yields each line's number and its text, without the newline."""
    number, pending, size = 1, list[str](), 0
    for block in blocks(stream):
        *whole, rest = block.split("\n")
        if whole:
            whole[0] = "".join([*pending, whole[0]])
            yield from enumerate([line.lstrip("\ufeff") for line in whole], number)
            number, pending, size = number + len(whole), [], 0
        pending.append(rest)
        if (size := size + len(rest)) > MOST_CHARACTERS:
            raise stream.error(f"line {number}: it has over {MOST_CHARACTERS:,} characters")
    if size:
        yield number, "".join(pending).lstrip("\ufeff")
