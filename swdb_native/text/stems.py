"""Stems the pieces that are plain ASCII words, as most are, without running any Python code."""

from collections.abc import Callable
from typing import final

from mypy_extensions import i64


@final
class AsciiStems:
    def __init__(
        self, stem: Callable[[str], str], longest: i64, otherwise: Callable[[str], list[str]]
    ) -> None:
        """`otherwise` returns the terms of a piece that is longer, or needs more than ASCII."""
        self.stem = stem
        self.longest = longest
        self.otherwise = otherwise

    def terms_of(self, piece: str) -> list[str]:
        if len(piece) <= self.longest and piece.isascii():
            stem = self.stem(piece.lower())
            if stem and stem.isascii():
                return [stem]
        return self.otherwise(piece)
