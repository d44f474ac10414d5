"""Libraries that only an extra installs."""

import importlib
from typing import Any

from swdb.errors import InputError


class MissingExtraError(InputError, ImportError):
    """Also an `ImportError`, as importing an integration raises it."""


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which did not import ({error}); "
            f"in swdb's source folder, run: pip install '.[{extra}]'"
        ) from None
