"""Libraries that only an extra installs."""

import importlib
from typing import Any

from swdb.errors import InputError


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}, which did not import ({error}); "
            f"in swdb's source folder, run: pip install '.[{extra}]'"
        ) from None
