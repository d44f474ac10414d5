"""Splits the identifiers of source code into words. No release may change the result."""

from __future__ import annotations

import re
from typing import Final

from swdb.encoders import words

# Beside letters and digits, these signs can be part of a name, as in `max_size`, `C++` and `C#`.
SIGNS: Final = "_+#"

_NAME: Final = re.compile(r"([^+#]+)(\+\+(?![^\W\d])|#(?![\w#]))?")
# This matches a part of an identifier, in which A stands for a capital, 0 for a digit, s for itself
# and a for any other letter. `getURLsOfHTTPServer2` has get, URLs, Of, HTTP, Server and 2.
_PART: Final = re.compile("A{2,}s(?![as])|A+(?![as])|A?[as]+|0+")
# An underscore joins the words on its two sides. This letter stands in for it while they are found.
_JOINER: Final = "\u02bc"


def split(piece: str) -> list[str]:
    """Returns the parts of each identifier in a normalized piece, and then the whole identifier.

    The whole has no underscores, so that it is the same in every style of naming.
    """
    found: list[str] = []
    for name, suffix in _NAME.findall(piece):
        last = ""
        for identifier in words.split(name.replace("_", _JOINER)):
            parts = _parts_of(identifier)
            last = "".join(parts)
            found += [*parts, last] if len(parts) > 1 else parts
        if suffix and last and name.endswith(last[-1]):
            # C++ is not a kind of C, but `count++` is a use of `count`.
            found[-1:] = [last + suffix] if len(last) == 1 else [last, last + suffix]
    return found


def _parts_of(identifier: str) -> list[str]:
    shape = "".join(map(_shape_of, identifier))
    return [identifier[part.start() : part.end()] for part in _PART.finditer(shape)]


def _shape_of(character: str) -> str:
    if character in (_JOINER, "s"):
        return character
    return "A" if character.isupper() else "0" if character.isdigit() else "a"
