"""The streams behind a path: a file, standard input, or what a folder or an archive holds."""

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
from dataclasses import dataclass, replace
from typing import IO, Any, Final

import zstandard

from swdb.errors import InputError
from swdb.extras import importing
from swdb.formats import detection
from swdb.formats.paths import STANDARD_INPUT, File, cause_of

_HEAD_BYTES: Final = 64 << 10
_BLOCK_BYTES: Final = 1 << 20
# A .tar.gz of .gz files has three.
_MOST_WRAPPINGS: Final = 4
_SUFFIXES: Final = (".gz", ".zst", ".zstd")
_STREAM_ERRORS: Final = (OSError, EOFError, zlib.error, zstandard.ZstdError)


@dataclass(frozen=True, slots=True)
class Stream:
    """A stream, not compressed, that is valid until the next one is asked for."""

    name: str  # For messages.
    label: str  # The same from any working directory, for the ids of passages.
    file: IO[bytes]
    head: bytes  # What the stream starts with, or all of it.
    path: str | None  # If it is a plain file that can be opened again.
    is_named: bool  # Whether the user named it, not just its folder.
    position: Callable[[], int]  # How much of the file on disk has been read.

    @property
    def suffix(self) -> str:
        return os.path.splitext(_bare(self.label))[1].lower()

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.name}: {cause}")

    def read(self, size: int = _BLOCK_BYTES) -> bytes:
        return self.file.read(size)

    @contextmanager
    def as_file(self) -> Iterator[str]:
        """A path for a format that is not read in order. A stream is copied to a temporary one."""
        if self.path is not None:
            yield self.path
            return
        with tempfile.NamedTemporaryFile(prefix="swdb-") as copy:
            shutil.copyfileobj(self.file, copy)
            copy.flush()
            yield copy.name


def streams_of(file: File) -> Iterator[Stream]:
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
        yield from _unwrap(Stream(name, file.label, opened, b"", path, file.is_named, position), 0)
    finally:
        if not is_stdin:
            opened.close()


def _unwrap(stream: Stream, depth: int) -> Iterator[Stream]:
    guarded = _Guarded(stream.file, stream.name)
    stream = replace(stream, head=guarded.head, file=io.BufferedReader(guarded))
    wrapping = detection.wrapping_of(stream.head)
    if wrapping is None:
        yield stream
    elif depth == _MOST_WRAPPINGS:
        raise stream.error("it is compressed too many times over")
    elif wrapping == "tar":
        yield from _members(stream, depth)
    else:
        plain = _decompressed(stream.file, wrapping)
        inner = replace(stream, label=_bare(stream.label), file=plain, path=None)
        yield from _unwrap(inner, depth + 1)


def _members(stream: Stream, depth: int) -> Iterator[Stream]:
    with importing:
        import tarfile

    class Member(tarfile.TarInfo):
        """`tarfile` takes any bad header after the first for the archive's end."""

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
                    name, data = f"{stream.name}/{own}", archive.extractfile(member)
                    inner = Stream(
                        name, label, data or io.BytesIO(), b"", None, False, stream.position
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
    """zstandard's own reader ends a cut-off frame as if it were whole."""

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
    """Reads a stream's head ahead of time, and names the file in any error."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self._stream = stream
        self._name = name
        self.head = self._unread = self._read(_HEAD_BYTES)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._unread = self._unread[: len(buffer)], self._unread[len(buffer) :]
        data = data or self._read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _read(self, size: int) -> bytes:
        try:
            return self._stream.read(size)
        except Exception as error:
            if isinstance(error, _STREAM_ERRORS) or type(error).__module__ == "tarfile":
                raise InputError(f"{self._name}: {cause_of(error)}") from None
            raise


def _bare(label: str) -> str:
    root, suffix = os.path.splitext(label)
    return root if suffix.lower() in _SUFFIXES else label
