"""Defines the errors that swdb raises."""


class Error(Exception):
    """The base class of all of swdb's errors."""


class InputError(Error, ValueError):
    """An argument is malformed, or exceeds a limit. Nothing was written."""


class DuplicateIdError(InputError):
    """`add` was given an id that is already stored, or the same id twice."""


class NotFoundError(Error, KeyError):
    """The record, collection or database does not exist."""

    # KeyError would show the message in quotes.
    __str__ = Exception.__str__


class BusyError(Error):
    """The call cannot run now. It has changed nothing, and you can try it again later.

    Usually, another writer has held the database for longer than `timeout`.

    It is raised at once if waiting could not help, because the obstacle is on the caller's own
    thread. That happens when a write meets a transaction that belongs to another asyncio task or
    another handle, and when a signal handler or a finalizer writes during a transaction. It also
    happens when a write interrupts another write, or `optimize` or `tune` interrupts a merge.

    More rarely, too many reads are open at once, or the database's files or a model are still being
    opened by other code.
    """


class ReadOnlyError(Error):
    """The call would write to a database that was opened with `readonly=True`."""


class ClosedError(Error):
    """The database has been closed."""


class StorageError(Error):
    """The database's files could not be read or written.

    The usual causes are a full disk, missing permissions and an I/O error. A write also raises it
    if the database's folder has been deleted or replaced since it was opened.
    """


class CorruptionError(Error):
    """The stored data is damaged."""


class VersionError(Error):
    """The database is in a format that this version of swdb cannot read."""


def brief(value: object, width: int = 60) -> str:
    """Returns `repr(value)`, cut to a length that suits a one-line message."""
    try:
        text = repr(value)
    except Exception:  # A huge int, deep nesting or a broken __repr__ must not hide the message.
        text = f"<{type(value).__name__}>"
    return text if len(text) <= width else f"{text[: width - 3]}..."
