"""The command-line options that several benchmarks share."""

import argparse
import os
import sys
from pathlib import Path

CACHE = Path(".bench-cache")
HUGE_HEAP = "glibc.malloc.hugetlb"


def add_corpus(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("docs", type=existing_file, metavar="DOCS.csr")
    parser.add_argument("--rows", type=positive, metavar="N", help="use the first N documents")


def add_cache_options(parser: argparse.ArgumentParser, names: list[str]) -> None:
    parser.add_argument(
        "--cache", type=Path, default=CACHE, metavar="DIR", help=f"where indexes are kept ({CACHE})"
    )
    parser.add_argument(
        "--rebuild", nargs="+", default=[], choices=names, help="rebuild these, even if cached"
    )


def add_query_rows(parser: argparse.ArgumentParser, default: int) -> None:
    text = f"use the first N queries of a file ({default})"
    parser.add_argument("--query-rows", type=positive, default=default, metavar="N", help=text)


def add_recalls(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--recalls", nargs="+", type=_percent, default=[0.9, 0.95, 0.99], metavar="PERCENT"
    )


def existing_file(text: str) -> Path:
    if not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"{text} is not a file")
    return Path(text)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def restart_with_huge_heap() -> None:
    """Starts this command again with glibc's heap on huge pages, unless the user has chosen.

    Where huge pages come only on request, swdb's map may get them while the peers' heaps
    would not, and that alone slows the peers. glibc reads the option only at start-up.
    """
    tunables = os.environ.get("GLIBC_TUNABLES", "")
    if sys.platform == "linux" and HUGE_HEAP not in tunables:
        os.environ["GLIBC_TUNABLES"] = f"{tunables}:{HUGE_HEAP}=1".lstrip(":")
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])


def _percent(text: str) -> float:
    if not 0 < float(text) <= 100:
        raise argparse.ArgumentTypeError("a recall must be above 0 and at most 100")
    return float(text) / 100
