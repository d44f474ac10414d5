"""Lets a `Collection` go on working after `alter` or `vacuum` has rebuilt its collection.

A rebuilt collection has a new number, new settings and a new dictionary. Each `Collection` is bound
to one number, so that no call can mix the old with the new. A call that finds its collection
rebuilt fails before it has changed anything. It is then made again on a *successor*, which is a
`Collection` that is bound to the new number. Later calls go straight to the successor.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, MappingView, Set
from functools import wraps
from itertools import chain, tee
from typing import Any, Final, TypeVar

from swdb.errors import InputError, NotFoundError
from swdb.vectors import Batch
from swdb.vectors.forms import has_columns

_Class = TypeVar("_Class", bound=type)

_SPECIAL: Final = ("__contains__", "__getitem__", "_read_settings", "_search")
_FOLLOWING_BY_THEMSELVES: Final = ("search",)
# These are too quick to spare the time for examining all of their arguments. Only a query can be an
# iterator among them, and it is the first.
_QUICK: Final = ("_search", "get", "__contains__", "__getitem__")
_PLAIN: Final = frozenset({type(None), bool, int, float, str, list, tuple, dict, range})


def follows_rebuilds(kind: _Class) -> _Class:
    """Makes each public method of `Collection` run on the latest successor."""
    for name, member in list(vars(kind).items()):
        is_public = not name.startswith("_") and name not in _FOLLOWING_BY_THEMSELVES
        if inspect.isfunction(member) and (is_public or name in _SPECIAL):
            setattr(kind, name, _following(member, name in _QUICK))
    return kind


def _following(method: Callable[..., Any], is_quick: bool) -> Callable[..., Any]:
    def call(self: Any, /, *args: Any, **named: Any) -> Any:
        bound = self if self._successor is None else self._successor
        if is_quick:
            needs_replay = hasattr(args[0] if args else named.get("query"), "__next__")
        else:
            needs_replay = not _PLAIN.issuperset(map(type, chain(args, named.values())))
        run = _replaying(method) if needs_replay else method
        while True:
            try:
                return run(bound, *args, **named)
            except (NotFoundError, InputError):  # The old settings may be what refused the input.
                if (bound := self._follow(bound)) is None:
                    raise

    # Tracebacks and profiles show this name, which `wraps` leaves alone.
    call.__code__ = call.__code__.replace(co_name=method.__name__)
    return wraps(method)(call)


def _replaying(method: Callable[..., Any]) -> Callable[..., Any]:
    """Returns a method that sees all the items of an iterator each time that it is called."""
    unread: dict[int, Iterable[Any]] = {}

    def afresh(value: Any) -> Any:
        if not _may_run_out(value):
            return value
        unread[id(value)], copy = tee(unread.get(id(value)) or chain(value))
        return copy

    def call(*args: Any, **named: Any) -> Any:
        return method(*map(afresh, args), **{name: afresh(x) for name, x in named.items()})

    return call


def _may_run_out(value: object) -> bool:
    """Tells whether this is an iterator, or may wrap one as a progress bar does."""
    return (
        isinstance(value, Iterable)
        and not isinstance(value, Set | MappingView | Batch)
        and not hasattr(type(value), "__getitem__")
        and not hasattr(type(value), "shape")
        and not has_columns(value)
    )
