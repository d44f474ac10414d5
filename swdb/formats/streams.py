"""The streams behind a path: a file, standard input, or what a folder or an archive holds."""

from __future__ import annotations

import gzip
import io
import os
import shutil
import stat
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
from swdb.storage.files import is_database

STANDARD_INPUT: Final = "-"
_HEAD_BYTES: Final = 64 << 10
_BLOCK_BYTES: Final = 1 << 20
# A .tar.gz of .gz files has three.
_MOST_WRAPPINGS: Final = 4
_SUFFIXES: Final = (".gz", ".zst", ".zstd")
_STREAM_ERRORS: Final = (OSError, EOFError, zlib.error, zstandard.ZstdError)


@dataclass(frozen=True, slots=True)
class Source:
    """A stream, not compressed, that is valid until the next one is asked for."""

    name: str  # For messages.
    label: str  # The same from any working directory, for the ids of passages.
    stream: IO[bytes]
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
        return self.stream.read(size)

    @contextmanager
    def as_file(self) -> Iterator[str]:
        """A path for a format that is not read in order. A stream is copied to a temporary one."""
        if self.path is not None:
            yield self.path
            return
        with tempfile.NamedTemporaryFile(prefix="swdb-") as copy:
            shutil.copyfileobj(self.stream, copy)
            copy.flush()
            yield copy.name


@dataclass(frozen=True, slots=True)
class File:
    path: str
    label: str
    size: int | None  # None for a pipe.
    is_named: bool


def files_of(path: str) -> list[File]:
    """A folder's files in a fixed order, without hidden ones and databases."""
    if path == STANDARD_INPUT:
        return [File(path, "stdin", None, is_named=True)]
    if is_database(path):
        raise InputError(f"{path} is a database; 'swdb export' writes its records to a file")
    try:
        status = os.stat(path)
        base = os.path.basename(os.path.abspath(path))
        if stat.S_ISDIR(status.st_mode):
            return list(_walk(path, base))
    except (OSError, ValueError) as error:
        raise InputError(f"{getattr(error, 'filename', path)}: {_cause(error)}") from None
    return [File(path, base, status.st_size if stat.S_ISREG(status.st_mode) else None, True)]


def _walk(folder: str, label: str) -> Iterator[File]:
    if is_database(folder):
        return
    with os.scandir(folder) as listing:
        entries = sorted((x for x in listing if x.name[0] != "."), key=lambda entry: entry.name)
    for entry in entries:
        if entry.is_dir(follow_symlinks=False):
            yield from _walk(entry.path, f"{label}/{entry.name}")
        elif entry.is_file():
            yield File(entry.path, f"{label}/{entry.name}", entry.stat().st_size, is_named=False)


def sources_of(file: File) -> Iterator[Source]:
    is_stdin = file.path == STANDARD_INPUT
    name = "standard input" if is_stdin else file.path
    if is_stdin and sys.stdin is None:
        raise InputError(f"{name} is closed")
    try:
        stream = sys.stdin.buffer if is_stdin else open(file.path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{name}: {_cause(error)}") from None
    try:
        is_plain = file.size is not None
        position = stream.tell if is_plain else lambda: 0
        path = file.path if is_plain else None
        yield from _unwrap(Source(name, file.label, stream, b"", path, file.is_named, position), 0)
    finally:
        if not is_stdin:
            stream.close()


def _unwrap(source: Source, depth: int) -> Iterator[Source]:
    guarded = _Guarded(source.stream, source.name)
    source = replace(source, head=guarded.head, stream=io.BufferedReader(guarded))
    wrapping = detection.wrapping_of(source.head)
    if wrapping is None:
        yield source
    elif depth == _MOST_WRAPPINGS:
        raise source.error("it is compressed too many times over")
    elif wrapping == "tar":
        yield from _members(source, depth)
    else:
        stream = _decompressed(source.stream, wrapping)
        inner = replace(source, label=_bare(source.label), stream=stream, path=None)
        yield from _unwrap(inner, depth + 1)


def _members(source: Source, depth: int) -> Iterator[Source]:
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
        with tarfile.open(fileobj=source.stream, mode="r|", tarinfo=Member) as archive:
            for member in archive:
                own = member.name.removeprefix("./")
                if member.isfile() and "/." not in f"/{own}":
                    label = f"{source.label}/{own}"
                    name, stream = f"{source.name}/{own}", archive.extractfile(member)
                    inner = Source(
                        name, label, stream or io.BytesIO(), b"", None, False, source.position
                    )
                    yield from _unwrap(inner, depth + 1)
    except tarfile.TarError as error:
        raise source.error(f"the archive is damaged or cut off: {error}") from None
    while source.read():  # A compressed stream's checksum lies at its end.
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
                raise InputError(f"{self._name}: {_cause(error)}") from None
            raise


def _bare(label: str) -> str:
    root, suffix = os.path.splitext(label)
    return root if suffix.lower() in _SUFFIXES else label


def _cause(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)
