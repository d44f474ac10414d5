"""Records from files of any supported format, and back out as JSON Lines."""

from swdb.formats.chunks import Chunk
from swdb.formats.exporting import write
from swdb.formats.reading import read

__all__ = ["Chunk", "read", "write"]
