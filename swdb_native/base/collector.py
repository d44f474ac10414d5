"""Notices when Python's cycle collector is running, and on which thread.

This is compiled because Python drops a Ctrl-C that lands in an interpreted collector callback.
"""

import gc
from threading import get_ident
from typing import Final

_collecting: Final[list[int]] = []


def is_collecting() -> bool:
    """Whether the caller was started by the cycle collector, as a finalizer or a callback."""
    return get_ident() in _collecting


def _note(phase: str, details: object) -> None:
    _collecting.clear()
    if phase == "start":
        _collecting.append(get_ident())


gc.callbacks.append(_note)
