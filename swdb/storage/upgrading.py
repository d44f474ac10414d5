"""Turns a database of an older format into the current one, as a part of its first write."""

from swdb.storage import keys, pending, versions
from swdb.storage.transactions import Writer


def bring_up_to_date(writer: Writer) -> bool:
    """Upgrades a database of format 1, and tells whether it did. An unknown format raises.

    Every write calls this, because a newer swdb may have upgraded the files since they were opened.
    """
    if writer.get_if_sound(keys.FORMATS[0]) == versions.CURRENT:
        return False
    if versions.read(writer.raw, writer.path) != versions.FIRST:
        return False
    pending.mark_all(writer)
    writer.put_many((key, versions.CURRENT) for key in keys.FORMATS)
    return True
