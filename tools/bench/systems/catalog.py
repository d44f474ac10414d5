"""The systems that a command line can name."""

import argparse
import ast
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tools.bench import arguments
from tools.bench.cache import Cache
from tools.bench.corpus import Vectors
from tools.bench.systems import release
from tools.bench.systems.base import Index, Setting
from tools.bench.systems.engine import Variant, cached_index

# Each peer's package.
PEERS = {
    "seismic": "pyseismic-lsr",
    "seismic-graph": "pyseismic-lsr",
    "seismic-vbyte": "pyseismic-lsr",
    "sindi": "pyvsag",
    "qdrant": "qdrant-edge-py",
}
VARIANTS = {
    "swdb": Variant({"precision": "float16"}),
    "swdb-defaults": Variant(strings=True),
    "release": Variant({"precision": "float16"}),
    "release-defaults": Variant(strings=True),
}


@dataclass(frozen=True)
class System:
    """A name such as `swdb:budget=2`: the `kind` before the colon, and the build's `settings`."""

    name: str
    kind: str
    settings: Setting

    @property
    def is_peer(self) -> bool:
        return self.kind in PEERS

    @property
    def is_release(self) -> bool:
        return self.kind.startswith("release")

    @property
    def variant(self) -> Variant:
        """How swdb stores the corpus. A peer has no variant."""
        base = VARIANTS[self.kind]
        return Variant({**base.settings, **self.settings}, base.strings)


def parse_system(name: str, kinds: Sequence[str] = (*VARIANTS, *PEERS)) -> System:
    """Reads a name such as `swdb`, `swdb:build.knn=10,idf=True` or `seismic:n_postings=8000`."""
    kind, _, changes = name.partition(":")
    if kind not in kinds:
        raise argparse.ArgumentTypeError(f"{kind!r} is not one of {', '.join(kinds)}")
    pairs = [change.partition("=") for change in changes.split(",") if change]
    if not all(value for _, _, value in pairs):
        raise argparse.ArgumentTypeError(f"write each setting of {name!r} as NAME=VALUE")
    return System(name, kind, {setting: _literal(value) for setting, _, value in pairs})


def add_release_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--release",
        type=arguments.existing_file,
        metavar="PYTHON",
        help="the interpreter in which the released swdb is installed, for the system `release`",
    )


def release_facts(systems: Sequence[System], python: Path | None) -> list[str]:
    """Returns a line for the report's header if the release is measured, and checks its option."""
    if not any(system.is_release for system in systems):
        return []
    if python is None:
        raise SystemExit("the system `release` needs the option --release PYTHON")
    return [f"The release is {release.installation(python)}, and is timed in its own process"]


def load(
    system: System, cache: Cache, docs: Vectors, python: Path | None, stack: ExitStack
) -> Sequence[Index]:
    """Opens a system's indexes, and first builds those that are not cached.

    `python` is the release's interpreter, whose process ends when `stack` closes.
    """
    match system.kind:
        case "seismic" | "seismic-graph":
            from tools.bench.systems.seismic import SeismicIndex

            graph = system.kind == "seismic-graph"
            return [SeismicIndex(cache, docs, system.settings, graph=graph)]
        case "seismic-vbyte":
            from tools.bench.systems.seismic import DotVByteIndex

            return [DotVByteIndex(cache, docs, system.settings)]
        case "sindi":
            from tools.bench.systems import sindi

            builds = [system.settings] if system.settings else sindi.BUILDS
            return [sindi.SindiIndex(cache, docs, settings) for settings in builds]
        case "qdrant":
            from tools.bench.systems import qdrant

            return [qdrant.QdrantIndex(cache, docs, {**qdrant.BUILD, **system.settings})]
        case "release" | "release-defaults":
            assert python is not None
            index = release.ReleaseIndex(python, cache, docs, system.variant)
            return [stack.enter_context(closing(index))]
        case _:
            return [cached_index(cache, docs, system.variant)]


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
