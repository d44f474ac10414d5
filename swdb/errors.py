"""Every error that swdb raises."""


class Error(Exception):
    """The base of all of swdb's errors."""


class InputError(Error, ValueError):
    """An argument is malformed or past a limit. Nothing was written."""


class DuplicateIdError(InputError):
    """`add` was given an id that is already stored, or the same id twice."""


class NotFoundError(Error, KeyError):
    """The record, collection or database does not exist."""

    # KeyError would show the message in quotes.
    __str__ = Exception.__str__


class BusyError(Error):
    """Another writer held the database for longer than `timeout`."""


class ReadOnlyError(Error):
    """A write was tried on a database opened with `readonly=True`."""


class ClosedError(Error):
    """The database has been closed."""


class StorageError(Error):
    """The file system refused: a full disk, missing permissions or an I/O error."""


class CorruptionError(Error):
    """The stored data is damaged."""


class VersionError(Error):
    """The database is in a format that this version of swdb cannot read."""


def brief(value: object, width: int = 60) -> str:
    """`repr(value)`, cut to a length that suits a one-line message."""
    try:
        text = repr(value)
    except Exception:  # A huge int, deep nesting or a broken __repr__ must not hide the message.
        text = f"<{type(value).__name__}>"
    return text if len(text) <= width else f"{text[: width - 3]}..."
