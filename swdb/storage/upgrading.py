"""Turns a database of an older format into the current one, as a part of its first write."""

from swdb.storage import keys, pending, versions
from swdb.storage.transactions import Writer


def bring_up_to_date(writer: Writer) -> None:
    """Upgrades a database of format 1, or raises if its format is unknown.

    Every write calls this, because a newer swdb may have upgraded the files since they were opened.
    """
    if writer.get_if_sound(keys.FORMATS[0]) == versions.CURRENT:
        return
    if versions.read(writer.raw, writer.path) == versions.FIRST:
        pending.mark_all(writer)
        writer.put_many((key, versions.CURRENT) for key in keys.FORMATS)
