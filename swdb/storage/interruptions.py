"""Recognises code that has interrupted its thread: signal handlers and finalizers.

Python runs these on top of whatever the thread was doing, and only the stack shows that it has.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import inspect
import signal
import sys
import weakref
from contextlib import suppress
from functools import partial
from opcode import opmap
from types import CodeType, FrameType
from typing import Any, Final

from swdb_native.base import collector

# These instructions call nothing. Code that runs above one of them was started by a signal, or by
# an object that lost its last reference there.
_CALLS_NOTHING: Final = frozenset(
    code
    for name, code in opmap.items()
    if name.startswith(("STORE_FAST", "JUMP_BACKWARD", "POP_TOP", "POP_EXCEPT", "RETURN_VALUE"))
    or name.endswith(("E_GLOBAL", "E_NAME", "E_DEREF", "DELETE_FAST"))
)
# A generator that cleans up there is no interruption, because that is how `break` closes one.
_GENERATOR: Final = inspect.CO_GENERATOR
_FINALIZE: Final = weakref.finalize.__call__.__code__
_SIGNALS: Final = tuple(map(int, signal.valid_signals()))

# The code of every handler that has been seen, by id. One may uninstall itself before it writes.
_handler_code: Final[dict[int, CodeType]] = {}
_installed: list[object] = []


def depth() -> int:
    """Returns how many interruptions lie beneath the caller on this thread's stack."""
    _note_handlers()
    count = int(collector.is_collecting())
    frame = sys._getframe(1)
    code = frame.f_code
    while (below := frame.f_back) is not None:
        code_below = below.f_code
        if (
            (code_below.co_code[below.f_lasti] in _CALLS_NOTHING and not code.co_flags & _GENERATOR)
            or code.co_name == "__del__"
            or code is _FINALIZE
            or (id(code) in _handler_code and _was_called_by_signal(frame))
        ):
            count += 1
        frame, code = below, code_below
    return count


def _note_handlers() -> None:
    global _installed
    # `signal.getsignal` wraps this in an enum look-up, which takes thirty times as long.
    handlers = list(map(_signal.getsignal, _SIGNALS))
    if handlers != _installed:
        for code in filter(None, map(_code_of, filter(callable, handlers))):
            _handler_code[id(code)] = code
        _installed = handlers


def _code_of(handler: Any) -> CodeType | None:
    while isinstance(handler, partial):
        handler = handler.func
    code = getattr(handler, "__code__", None) or getattr(handler.__call__, "__code__", None)
    return code if isinstance(code, CodeType) else None


def _was_called_by_signal(frame: FrameType) -> bool:
    """Tells a handler that a signal started from one that the program called itself.

    Only a signal passes the interrupted frame as an argument.
    """
    names, rest, _, values = inspect.getargvalues(frame)
    with suppress(KeyError, TypeError):
        given = [*map(values.__getitem__, names), *(values[rest] if rest else ())]
        return id(frame.f_back) in map(id, given)
    return True  # It has deleted its arguments, as handlers often do with unused ones.
