"""Decides from a column's cells whether it holds numbers, booleans or text, and converts them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any, Final

from swdb.errors import brief


def _number_pattern(mark: str, groups: str) -> re.Pattern[str]:
    """A leading zero, a plus sign or 19 digits make a code or a phone number, not a number."""
    whole = rf"(0|[1-9][0-9]{{0,17}}|[1-9][0-9]{{0,2}}({groups}))"
    fraction = rf"{mark}[0-9]+([eE][-+]?[0-9]{{1,3}})?"
    return re.compile(rf"[-\u2212]?({whole}({fraction}|[eE][-+][0-9]{{1,3}})?|{fraction})")


_SPACES: Final = "'\u2019\xa0\u202f"
_SPACED: Final = rf"([{_SPACES}][0-9]{{3}}){{1,5}}"
# These are the patterns of a number, by its decimal mark. Three points make an IP address.
_NUMBERS: Final = {
    ".": _number_pattern(r"\.", rf"(,[0-9]{{3}}){{1,5}}|{_SPACED}"),
    ",": _number_pattern(",", rf"(\.[0-9]{{3}}){{1,2}}|{_SPACED}"),
}
_PLAIN: Final = {
    mark: str.maketrans({mark: ".", "\u2212": "-"} | dict.fromkeys(other + _SPACES, ""))
    for mark, other in (".,", ",.")
}
_CODE: Final = re.compile(r"[-+(0-9][-+()0-9.,:/ ]*")
_BOOLEANS: Final = {"true": True, "false": False}
_MISSING: Final = frozenset(("na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "-"))


def decimal_mark(cells: Sequence[str]) -> str | None:
    """Returns "." or "," if some cell is a number only with that mark, and none with the other."""
    marked = [cell for cell in cells if len(cell) < 40 and ("." in cell or "," in cell)]
    points, commas = (set(filter(_NUMBERS[mark].fullmatch, marked)) for mark in ".,")
    return "." if points > commas else "," if commas > points else None


class Column:
    """Converts the cells of one column of metadata. The first cells that it sees set its type."""

    def __init__(self, name: str, separator: str, warn: Callable[[str], None]) -> None:
        self._name = brief(name)
        self._separator = separator
        self._warn = warn
        self._convert: Callable[[str], Any] | None = None
        self._kind = ""

    def values(self, cells: Sequence[str], lines: Sequence[int], mark: str | None) -> list[Any]:
        """Returns each cell's value, or None. `mark` is the decimal mark of the other columns."""
        distinct = set(cells) - {""}
        if self._convert is None and distinct:
            self._convert = self._converter([cell for cell in cells if cell], mark)
        if self._convert is None or self._convert is str:
            return [cell or None for cell in cells]
        converted = {x: self._convert(x) for x in distinct if x.lower() not in _MISSING}
        values = list(map(converted.get, cells))
        if str in map(type, converted.values()):
            row = list(map(type, values)).index(str)
            self._warn(
                f"line {lines[row]}: the column {self._name} holds {self._kind}, but cells such as "
                f"{brief(cells[row])} do not, and are stored as text"
            )
        return values

    def _converter(self, cells: list[str], table_mark: str | None) -> Callable[[str], Any]:
        cells = [cell for cell in cells if cell.lower() not in _MISSING]
        if sum(cell.lower() in _BOOLEANS for cell in cells) > len(cells) / 2:
            self._kind = "booleans"
            return lambda cell: _BOOLEANS.get(cell.lower(), cell)
        mark = decimal_mark(cells) or table_mark or self._usual_mark(cells)
        is_number = _NUMBERS[mark or "."].fullmatch
        numbers = list(filter(is_number, cells))
        if len(numbers) <= len(cells) / 2:
            return str
        if code := next((x for x in cells if not is_number(x) and _CODE.fullmatch(x)), None):
            if not code.isdigit():
                self._warn(f"the column {self._name} is stored as text, as it has {brief(code)}")
            return str
        if mark is None:
            self._warn(
                f"the column {self._name} is stored as text, as nothing shows whether the mark in "
                f"{brief(next(x for x in numbers if '.' in x or ',' in x))} is a decimal mark"
            )
            return str
        self._kind, table = "numbers", _PLAIN[mark]
        is_whole = all(float(cell.translate(table)).is_integer() for cell in set(numbers))

        def convert(cell: str) -> Any:
            if not is_number(cell):
                return cell
            plain = cell.translate(table)
            number = float(plain)
            if plain.lstrip("-").isdigit() and (is_whole or abs(number) >= 2**53):
                return int(plain)
            return (
                int(number) if is_whole and number.is_integer() and abs(number) < 2**53 else number
            )

        return convert

    def _usual_mark(self, cells: list[str]) -> str | None:
        """Chooses by the separator when every cell reads both ways, as "1,234" does."""
        both = "".join(x for x in cells if all(y.fullmatch(x) for y in _NUMBERS.values()))
        if self._separator == ";":
            return None if "." in both else ","
        return None if "," in both and self._separator != "," else "."
