"""Fails unless this environment's swdb is typed, and every module of `swdb_native` is compiled."""

import importlib
import sys
from importlib.machinery import ExtensionFileLoader
from pathlib import Path

import swdb
import swdb_native


def faults() -> list[str]:
    native = Path(swdb_native.__file__).parent
    found = []
    for folder in (Path(swdb.__file__).parent, native):
        if not folder.is_relative_to(sys.prefix):
            found.append(f"{folder} is outside the environment")
        if not (folder / "py.typed").exists():
            found.append(f"{folder.name} has no py.typed")
    for source in sorted(native.rglob("[!_]*.py")):
        module = importlib.import_module(".".join(source.relative_to(native.parent).parts)[:-3])
        if not (module.__spec__ and isinstance(module.__spec__.loader, ExtensionFileLoader)):
            found.append(f"{module.__name__} is not compiled")
    return found


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or None)
