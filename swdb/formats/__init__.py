"""File formats: reads records from any supported file, and writes them as JSON Lines."""

from swdb.formats.chunks import Chunk
from swdb.formats.exporting import write
from swdb.formats.reading import read

__all__ = ["Chunk", "read", "write"]
