"""Writes a copy of a database, which appears whole or not at all."""

import os
import secrets
import shutil

from swdb.errors import InputError
from swdb.folders import DATA_FILE
from swdb.storage import files
from swdb.storage.failures import translate
from swdb.storage.store import Store


def write_backup(store: Store, path: str) -> None:
    target = os.path.realpath(path)
    # A directory that exists may be a mount point, which nothing can be renamed over.
    exists = os.path.lexists(target)
    partial = f"{os.path.join(target, '') if exists else target}.{secrets.token_hex(4)}.partial"
    try:
        if exists and (not os.path.isdir(target) or set(os.listdir(target)) - {"lost+found"}):
            raise InputError(f"{path} already exists, but a backup needs a new or empty directory")
        os.makedirs(partial)
        store.copy_to(partial)
        files.sync(os.path.join(partial, DATA_FILE))
        if exists:
            os.rename(os.path.join(partial, DATA_FILE), os.path.join(target, DATA_FILE))
        else:
            os.rename(partial, target)
        files.sync(target)
        if not exists:
            files.sync(os.path.dirname(target))
    except OSError as error:
        raise translate(error, path) from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
