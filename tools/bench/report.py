"""Prints a benchmark's results as Markdown."""

import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path

import swdb
import swdb_native


def print_header(title: str, facts: Sequence[str], packages: Iterable[str]) -> None:
    """Prints what was measured, on which machine, and with which versions."""
    versions = [f"Python {platform.python_version()}", f"swdb {swdb.__version__}"]
    versions += [f"{package} {version(package)}" for package in packages]
    machine = f"{_cpu_model()}, {os.cpu_count()} cores; swdb kernels: {swdb_native.kernel_set()}"
    print(f"# {title}\n")
    for line in (machine, ", ".join(versions), *facts):
        print(f"- {line}", flush=True)


def print_table(
    title: str, columns: Sequence[str], rows: Iterable[Sequence[str]], note: str = ""
) -> None:
    """Prints a table. A short row is padded with empty cells."""
    cells = [[*row, *[""] * (len(columns) - len(row))] for row in (columns, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n## {title}\n")
    for row in cells:
        padded = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print(f"| {' | '.join(padded)} |", flush=True)
    if note:
        print(f"\n{note}", flush=True)


def micros(seconds: float) -> str:
    return f"{seconds * 1e6:,.{1 if seconds < 1e-4 else 0}f}"


def millis(seconds: float) -> str:
    return f"{seconds * 1e3:,.2f}"


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f}"


def ratio(numerator: float, denominator: float) -> str:
    return f"{numerator / denominator:,.2f}"


def options(settings: Mapping[str, object]) -> str:
    return " ".join(f"{name}={value}" for name, value in settings.items())


def _cpu_model() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    pairs = (line.partition(":") for line in lines)
    fields = {name.strip(): value.strip() for name, _, value in pairs}
    if "model name" not in fields:
        return platform.processor() or platform.machine()
    # A virtual machine often hides the product's name, but not its family and model.
    family, model = fields.get("cpu family"), fields.get("model")
    return f"{fields['model name']} (family {family}, model {model})"
