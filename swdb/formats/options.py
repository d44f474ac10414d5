"""The options that say how files are read, and that override what would be guessed."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Final, Literal

from swdb.errors import InputError, brief
from swdb.formats.walking import Globs

FORMATS: Final = (
    *("csv", "tsv", "jsonl", "parquet", "text", "html", "trec"),
    *("tokens", "ciff", "csr", "npz", "seismic"),
)


@dataclass(frozen=True, slots=True)
class ReadOptions:
    format: str | None = None
    id_field: str | None = None  # The empty string asks for the records to be numbered.
    text_fields: tuple[str, ...] = ()
    encoding: str | None = None
    # The files hold "documents" of any kind, "vectors" for a collection that has no encoder, or
    # "queries".
    purpose: Literal["documents", "vectors", "queries"] = "documents"
    globs: Globs = field(default_factory=Globs)
    # These say whether a field such as "embedding" is a dense vector and not metadata, and whether
    # a model or a .npy file gives the records their dense vectors.
    dense: bool = False
    dense_source: Literal["model", "array"] | None = None

    @property
    def needs_vectors(self) -> bool:
        """Whether no search could find a record that has only a text."""
        return self.purpose == "vectors" and self.dense_source is None

    def __post_init__(self) -> None:
        if self.format not in (None, *FORMATS):
            raise InputError(
                f"the format must be one of {', '.join(FORMATS)}, not {brief(self.format)}"
            )
        if not isinstance(self.id_field, str | None):
            raise InputError(f"the id field must be a name, not {brief(self.id_field)}")
        if type(self.dense) is not bool:
            raise InputError(f"dense must be True or False, not {brief(self.dense)}")
        if wrong := [x for x in self.text_fields if not isinstance(x, str) or not x]:
            raise InputError(f"a text field must be a name, not {brief(wrong[0])}")
        if self.encoding is not None and not is_encoding(self.encoding):
            raise InputError(
                f"{brief(self.encoding)} is not the name of a character encoding; "
                "examples are utf-8, cp1252, latin-1 and shift_jis"
            )


def is_encoding(name: str) -> bool:
    """Returns whether Python has a codec of this name that decodes a file's bytes to text."""
    try:
        b"text".decode(name, "replace")
    except (LookupError, TypeError, ValueError):
        return False
    return True
