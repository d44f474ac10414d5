"""Names the files in a database's folder, so that one can be recognised without opening it."""

import os
from typing import Final

DATA_FILE: Final = "data.mdb"
LOCK_FILE: Final = "lock.mdb"
# A new data file has this name until it is complete.
NEW_FILE: Final = "data.new"
# These can exist before the data file does, while the database is being created.
BEFORE_DATA: Final = {NEW_FILE, "write.lock", "write.queue"}
# These are made only after the data file, so they show that there has been one.
AFTER_DATA: Final = {LOCK_FILE} | {
    name + suffix for name in ("merge", "merge-numbered") for suffix in (".lock", ".queue")
}


def is_database(folder: str) -> bool:
    return bool(folder) and os.path.exists(os.path.join(folder, DATA_FILE))


def is_part_of_database(path: str) -> bool:
    folder, name = os.path.split(os.path.realpath(path))
    return name in {DATA_FILE, *BEFORE_DATA, *AFTER_DATA} and is_database(folder)
