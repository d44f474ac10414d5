"""Turns a database of format 1 into the current one, as a part of its first write.

The first release checks the format only when it opens a database. So the upgrade is refused for as
long as a process of that release has the database open.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from swdb.storage import keys, manifest, pending, versions
from swdb.storage.failures import translate
from swdb.storage.transactions import Writer


def bring_up_to_date(writer: Writer) -> bool:
    """Upgrades a database of format 1, and tells whether it did. An unknown format raises.

    Every write calls this, because a newer swdb may have upgraded the files since they were opened.
    """
    if writer.get_if_sound(keys.FORMATS[0]) == versions.CURRENT:
        return False
    if versions.read(writer.raw, writer.path) != versions.FIRST:
        return False
    with _alone(writer):
        writer.put_many((key, versions.CURRENT) for key in keys.FORMATS)
    for described in manifest.every_sound(writer):
        pending.mark(writer, described.name, True)
        # The first release cannot decode this. That stops a process of it that holds no lock, such
        # as a forked child that has not used its handle yet.
        manifest.put(writer, described)
    return True


def commit(writer: Writer) -> None:
    """Commits the write that upgrades, unless the first release has opened the files since."""
    with _alone(writer):
        writer.commit()


@contextmanager
def _alone(writer: Writer) -> Iterator[None]:
    try:
        with writer.lease.mapper.connection.without_first_release():
            yield
    except OSError as error:
        raise translate(error, writer.path) from None
