"""Opens a file as streams of bytes. It decompresses them, and opens each file in an archive."""

from __future__ import annotations

import gzip
import io
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any, Final, NamedTuple

import zstandard

from swdb.errors import InputError
from swdb.extras import importing
from swdb.formats import detection
from swdb.formats.notes import Notes
from swdb.formats.options import ReadOptions
from swdb.formats.paths import STANDARD_INPUT, File, cause_of

_HEAD_BYTES: Final = 64 << 10
_BLOCK_BYTES: Final = 1 << 20
# This limits the layers of compression and archives. A .tar.gz of .gz files has three.
_MOST_WRAPPINGS: Final = 4
_SUFFIXES: Final = (".gz", ".zst", ".zstd")
_STREAM_ERRORS: Final = (OSError, EOFError, zlib.error, zstandard.ZstdError)


class Stream(NamedTuple):
    """The decompressed bytes of one file. They can be read until the next stream is opened."""

    name: str  # This names the file in messages.
    label: str  # This starts the ids of passages, and does not depend on the working directory.
    file: IO[bytes]
    head: bytes  # These are the first bytes, or all of a short stream.
    path: str | None  # This is set for an uncompressed file that can be opened again.
    is_named: bool  # The user named this very file, and not just its folder.
    position: Callable[[], int]  # This returns how much of the file on disk has been read.
    options: ReadOptions
    notes: Notes

    @property
    def suffix(self) -> str:
        return os.path.splitext(_bare(self.label))[1].lower()

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.name}: {cause}")

    def warn(self, kind: str, cause: str, subject: str = "") -> None:
        """Adds a note about this file, unless it has one of this kind on this subject."""
        self.notes.warn(kind, (self.name, subject), f"{self.name}: {cause}")

    def read(self, size: int = _BLOCK_BYTES) -> bytes:
        return self.file.read(size)

    @contextmanager
    def as_file(self) -> Iterator[str]:
        """Yields a path for formats that need to seek, making a temporary copy if it must."""
        if self.path is not None:
            yield self.path
            return
        with tempfile.NamedTemporaryFile(prefix="swdb-") as copy:
            shutil.copyfileobj(self.file, copy)
            copy.flush()
            yield copy.name


def streams_of(file: File, options: ReadOptions, notes: Notes) -> Iterator[Stream]:
    is_stdin = file.path == STANDARD_INPUT
    name = "standard input" if is_stdin else file.path
    if is_stdin and sys.stdin is None:
        raise InputError(f"{name} is closed")
    try:
        opened = sys.stdin.buffer if is_stdin else open(file.path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{name}: {cause_of(error)}") from None
    try:
        is_plain = file.size is not None
        position = opened.tell if is_plain else lambda: 0
        path = file.path if is_plain else None
        stream = Stream(
            name, file.label, opened, b"", path, file.is_named, position, options, notes
        )
        yield from _unwrap(stream, 0)
    finally:
        if not is_stdin:
            opened.close()


def _unwrap(stream: Stream, depth: int) -> Iterator[Stream]:
    guarded = _Guarded(stream.file, stream.name)
    stream = stream._replace(head=guarded.head, file=io.BufferedReader(guarded))
    wrapping = detection.wrapping_of(stream.head)
    if wrapping is None:
        yield stream
    elif depth == _MOST_WRAPPINGS:
        raise stream.error("it has too many layers of compression or archives")
    elif wrapping == "tar":
        yield from _members(stream, depth)
    else:
        plain = _decompressed(stream.file, wrapping)
        inner = stream._replace(label=_bare(stream.label), file=plain, path=None)
        yield from _unwrap(inner, depth + 1)


def _members(stream: Stream, depth: int) -> Iterator[Stream]:
    with importing:
        import tarfile

    class Member(tarfile.TarInfo):
        """Reports a bad header, which `tarfile` would take for the end of the archive."""

        @classmethod
        def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
            try:
                return super().fromtarfile(archive)
            except tarfile.HeaderError as error:
                if type(error).__name__ == "EOFHeaderError":
                    raise
                raise tarfile.ReadError(str(error)) from None

    try:
        with tarfile.open(fileobj=stream.file, mode="r|", tarinfo=Member) as archive:
            for member in archive:
                own = member.name.removeprefix("./")
                if member.isfile() and "/." not in f"/{own}":
                    label = f"{stream.label}/{own}"
                    name, data = f"{stream.name}/{own}", archive.extractfile(member) or io.BytesIO()
                    inner = stream._replace(
                        name=name, label=label, file=data, path=None, is_named=False
                    )
                    yield from _unwrap(inner, depth + 1)
    except tarfile.TarError as error:
        raise stream.error(f"the archive is damaged or cut off: {error}") from None
    while stream.read():  # A compressed stream's checksum lies at its end.
        pass


def _decompressed(stream: IO[bytes], wrapping: str) -> Any:
    if wrapping == "gzip":
        return gzip.GzipFile(fileobj=stream)
    return io.BufferedReader(_Frames(stream))


class _Frames(io.RawIOBase):
    """Decompresses zstandard. The library's own reader does not notice a cut-off frame."""

    # A step's output is at most some 40,000 times its input.
    _STEP_BYTES: Final = 2048

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self._decompressor = zstandard.ZstdDecompressor(max_window_size=1 << 31)
        self._frame: Any = None
        self._ready = memoryview(b"")
        self._unused = b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            data, self._unused = self._unused or self._stream.read(self._STEP_BYTES), b""
            if not data and self._frame is not None:
                raise EOFError("the compressed data is cut off")
            if not data:
                return 0
            self._frame = self._frame or self._decompressor.decompressobj()
            self._ready = memoryview(self._frame.decompress(data))
            if self._frame.eof:
                self._unused, self._frame = self._frame.unused_data, None
        size = min(len(buffer), len(self._ready))
        buffer[:size], self._ready = self._ready[:size], self._ready[size:]
        return size


class _Guarded(io.RawIOBase):
    """Reads a stream's first bytes in advance, and adds the file's name to any error."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self._stream = stream
        self._name = name
        self._error: InputError | None = None
        self.head = self._unread = self._read(_HEAD_BYTES)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._unread = self._unread[: len(buffer)], self._unread[len(buffer) :]
        data = data or self._read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _read(self, size: int) -> bytes:
        # A decompressor may go on after an error as if the stream had ended well.
        if self._error:
            raise self._error
        try:
            return self._stream.read(size)
        except Exception as error:
            if isinstance(error, _STREAM_ERRORS) or type(error).__module__ == "tarfile":
                self._error = InputError(f"{self._name}: {cause_of(error)}")
                raise self._error from None
            raise


def _bare(label: str) -> str:
    root, suffix = os.path.splitext(label)
    return root if suffix.lower() in _SUFFIXES else label
