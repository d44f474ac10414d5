"""Imports point one way: down the table of folders in `docs/architecture.md`."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# From the top. A module may import from its own layer and from those after it.
LAYERS = [
    "swdb.__main__",
    "swdb.integrations",
    "swdb.cli",
    "swdb.formats",
    "swdb",
    "swdb.database",
    "swdb.ledgers",
    "swdb.collection",
    "swdb.following",
    "swdb.rebuilding",
    "swdb.settings",
    "swdb.warnings",
    "swdb.integrity",
    "swdb.search",
    "swdb.writing",
    "swdb.merging",
    "swdb.recall",
    "swdb.indexing",
    "swdb.filters",
    "swdb.segments",
    "swdb.storage",
    "swdb.records",
    "swdb.encoders",
    "swdb.vectors",
    "swdb.system",
    "swdb.folders",
    "swdb.params",
    "swdb.results",
    "swdb.extras",
    "swdb.errors",
    "swdb_native",
    "swdb_native.kernel_sets",
    "swdb_native.text",
    "swdb_native.search",
    "swdb_native.dense",
    "swdb_native.impacts",
    "swdb_native.wave",
    "swdb_native.scoring",
    "swdb_native.plans",
    "swdb_native.postings",
    "swdb_native.rows",
    "swdb_native.base",
    "swdb_native.kernels",
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("swdb", "swdb_native")
    for path in (ROOT / package).rglob("*.py")
}


def imported_by(node):
    """The modules that it imports when it runs, also inside functions."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0
        names = (f"{node.module}.{alias.name}" for alias in node.names)
        yield from (name if name in FILES else node.module for name in names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported_by(child)


IMPORTS = {name: set(imported_by(ast.parse(path.read_text()))) for name, path in FILES.items()}
OWN = {name: modules & FILES.keys() for name, modules in IMPORTS.items()}


def layer_of(module):
    return ".".join(module.split(".")[:2])


def test_imports_point_down():
    depth = {module: LAYERS.index(layer_of(module)) for module in FILES}
    assert [(a, b) for a in OWN for b in OWN[a] if depth[b] < depth[a]] == []


def test_no_module_imports_itself_by_way_of_others():
    assert len(list(TopologicalSorter(OWN).static_order())) == len(FILES)


@pytest.mark.parametrize(
    ("library", "layer"), [("lmdb", "swdb.storage"), ("click", "swdb.cli"), ("rich", "swdb.cli")]
)
def test_a_library_stays_in_its_layer(library, layer):
    users = [name for name in FILES if library in {x.split(".")[0] for x in IMPORTS[name]}]
    assert set(map(layer_of, users)) == {layer}


@pytest.mark.parametrize(
    ("prefix", "owner"),
    [
        ("CHUNK", "base.chunked"),
        ("ROW", "rows.rows"),
        ("SKETCH", "wave.sketches"),
        ("GROUP", "impacts.lists"),
        ("SUMS", "impacts.accumulator"),
        ("TABLES", "scoring.lookup"),
        ("CODE", "dense.codes"),
        ("PROBE", "dense.bounds"),
    ],
)
def test_only_a_structures_owner_takes_the_offsets_that_it_shares_with_c(prefix, owner):
    taken = rf"kernels\.offsets import (\([^)]*|.*)\b{prefix}_|offsets\.{prefix}_"
    users = {name for name, file in FILES.items() if re.search(taken, file.read_text())}
    assert users == {"swdb_native.kernels", f"swdb_native.{owner}"}


def test_integrations_import_only_public_modules():
    used = {x for name in OWN if layer_of(name) == "swdb.integrations" for x in OWN[name]}
    outside = {x for x in used if layer_of(x) != "swdb.integrations"}
    assert outside == {"swdb", "swdb.formats", "swdb.extras"}


def test_the_command_line_and_the_formats_reach_the_engine_only_through_the_public_surface():
    """They may also use the layers that lie below the engine, which open no database."""
    front = {"swdb.cli", "swdb.formats"}
    public = {"swdb", "swdb.errors", "swdb.params", "swdb.results"}
    public.add("swdb.ledgers")  # It uses a database only through its public methods.
    below = {"swdb.records", "swdb.vectors", "swdb.folders", "swdb.extras"}
    used = {x for name in OWN if layer_of(name) in front for x in OWN[name]}
    others = {x for x in used if layer_of(x) not in front | public | below}
    # The first gives `--version` its facts, and the second is the JSON reader's compiled loop.
    # The third repairs a database that cannot be opened, which therefore has no handle.
    assert others == {"swdb_native", "swdb_native.rows.gathering", "swdb.storage.rescuing"}
