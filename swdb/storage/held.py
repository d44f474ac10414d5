"""Values that a transaction keeps in memory until it commits, because it may replace them often."""

from __future__ import annotations

from collections.abc import Iterator

from swdb.storage.keys import COLLECTION_BYTES


class HeldValues:
    """The values that one write holds until the commit. None marks a deleted value.

    A nested write has its own values, which hide those of its parent. The values are grouped by
    collection, so that no call's cost depends on the other collections.
    """

    def __init__(self, parent: HeldValues | None) -> None:
        self._parent = parent
        self._groups: dict[bytes, dict[bytes, bytes | None]] = {}

    def get(self, key: bytes) -> bytes | None:
        group = self._groups.get(key[:COLLECTION_BYTES])
        if group and key in group:
            return group[key]
        return self._parent.get(key) if self._parent else None

    def set(self, key: bytes, value: bytes | None) -> None:
        if value is not None or self.get(key) is not None:
            group = self._groups.setdefault(key[:COLLECTION_BYTES], {})
            group[key] = value
            if value is None and not (self._parent and self._parent.get(key)):
                del group[key]

    def keys(self, prefix: bytes) -> list[bytes]:
        """Returns the keys that have this prefix and a value. Some may be listed twice."""
        is_in_one_group = len(prefix) >= COLLECTION_BYTES
        groups = [prefix[:COLLECTION_BYTES]] if is_in_one_group else list(self._groups)
        own = [key for x in groups for key in self._groups.get(x, ()) if key.startswith(prefix)]
        inherited = self._parent.keys(prefix) if self._parent else []
        return [key for key in own + inherited if self.get(key) is not None]

    def pass_to_parent(self) -> None:
        if self._parent:
            for group in self._groups.values():
                for key, value in group.items():
                    self._parent.set(key, value)

    def take_all(self) -> Iterator[tuple[bytes, bytes]]:
        """Yields the values in the order of their keys, and lets go of each group in turn."""
        for prefix in sorted(self._groups):
            yield from sorted((k, x) for k, x in self._groups.pop(prefix).items() if x is not None)
