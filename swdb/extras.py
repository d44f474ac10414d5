"""Libraries that are imported on first use: those that are slow to, and those of the extras."""

import importlib
import os
import threading
from typing import Any, Final

from swdb.errors import InputError

# Hold it around every such import. A child that was forked in the midst of one would wait forever
# for the thread that was making it.
importing: Final = threading.RLock()
os.register_at_fork(
    before=importing.acquire, after_in_parent=importing.release, after_in_child=importing.release
)


class MissingExtraError(InputError, ImportError):
    """Also an `ImportError`, as importing an integration raises it."""


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        with importing:
            return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which did not import ({error}); "
            f"in swdb's source folder, run: pip install '.[{extra}]'"
        ) from None
