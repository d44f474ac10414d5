"""Decodes a stream from whichever Unicode encoding it has, and makes each line end a newline."""

from __future__ import annotations

import codecs
import io
from collections.abc import Iterator
from typing import Final

from swdb.formats.detection import encoding_of, marked_encoding
from swdb.formats.streams import Stream

# This limits one record or line. A text of 64 MiB fits, unless it is mostly escapes.
MOST_CHARACTERS: Final = 256 << 20


def blocks(stream: Stream) -> Iterator[str]:
    encoding = marked_encoding(stream.head) or stream.options.encoding
    encoding = encoding or encoding_of(stream.head) or "utf-8"
    decoder = codecs.getincrementaldecoder(encoding)()
    newlines, line = io.IncrementalNewlineDecoder(None, translate=True), 1
    while True:
        data = stream.read(1 << 18)
        try:
            text = newlines.decode(decoder.decode(data, final=not data), final=not data)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(error.encoding, "ignore")
            line += newlines.decode(before, final=True).count("\n")
            raise stream.error(
                f"line {line}: the byte {error.object[error.start]:#04x} is not valid "
                f"{encoding[:6].upper().rstrip('-')}; name the file's encoding with --encoding, "
                "such as cp1252, or save it as UTF-8"
            ) from None
        line += text.count("\n")
        if text:
            yield text
        if not data:
            return


def lines(stream: Stream) -> Iterator[tuple[int, str]]:
    """Yields each line's number and its text, without the newline."""
    number, pending, size = 1, list[str](), 0
    for block in blocks(stream):
        *whole, rest = block.split("\n")
        for line in whole:
            yield number, "".join([*pending, line]).lstrip("\ufeff")
            number, pending, size = number + 1, [], 0
        pending.append(rest)
        if (size := size + len(rest)) > MOST_CHARACTERS:
            raise stream.error(f"line {number}: it has over {MOST_CHARACTERS:,} characters")
    if size:
        yield number, "".join(pending).lstrip("\ufeff")
