"""A copy of a database, which appears whole or not at all."""

import os
import secrets
import shutil

from swdb.errors import InputError
from swdb.storage import files
from swdb.storage.failures import translate
from swdb.storage.store import Store


def write_backup(store: Store, path: str) -> None:
    partial = f"{path}.{secrets.token_hex(4)}.partial"
    try:
        if os.path.lexists(path) and (not os.path.isdir(path) or os.listdir(path)):
            raise InputError(f"{path} exists; a backup needs a new or empty directory")
        os.makedirs(partial)
        store.copy_to(partial)
        for name in (*os.listdir(partial), "."):
            files.sync(os.path.join(partial, name))
        os.rename(partial, os.path.realpath(path))
        files.sync(os.path.dirname(os.path.realpath(path)))
    except OSError as error:
        raise translate(error, path) from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
