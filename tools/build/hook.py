"""The setuptools command that runs mypyc, with the functions of `kernels` as C primitives."""

import ast
import runpy
from pathlib import Path
from typing import Any

from setuptools.command.build_ext import build_ext

PACKAGE = Path("swdb_native")
KERNELS = PACKAGE / "kernels"
OFFSETS = KERNELS / "offsets.py"
GENERATED = Path("build", "mypyc")
# setuptools loads this file by its path, so `tools` cannot be imported.
GIL_CHECK = Path(__file__).with_name("gil_check.py")

FLAGS = [
    *("-include", str(KERNELS / "kernels.h")),
    # Without these two, calls between compiled functions go through the linker and never inline.
    "-fno-semantic-interposition",
    "-fvisibility=hidden",
    # Packing short scalar sequences into vectors made the kernels slower.
    "-fno-tree-slp-vectorize",
    # A fused multiply-add would make a score depend on the set of kernels.
    "-ffp-contract=off",
    # An `i64` must wrap. Python's own flags say so too, but a user's CFLAGS replace those.
    "-fwrapv",
    # mypyc asks for -Werror, which would let a new compiler's new warning break the install.
    "-Wno-error",
]


class BuildNative(build_ext):
    def finalize_options(self) -> None:
        # The command is finalized again for an editable install, but mypyc must run only once.
        if not any(module.sources for module in self.distribution.ext_modules or []):
            self.distribution.ext_modules = _extensions()
        super().finalize_options()


def _extensions() -> list[Any]:
    from mypyc.build import mypycify

    _register_primitives()
    sources = sorted(str(path) for path in PACKAGE.rglob("*.py") if path.stem != "__init__")
    # NumPy is not installed at build time, and compiled code only passes its arrays around.
    options = ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent"]
    modules = mypycify(
        [*options, "--no-site-packages", f"--cache-dir={GENERATED / 'cache'}", *sources],
        opt_level="3",
        debug_level="0",
        group_name="swdb_native.compiled",
        target_dir=str(GENERATED),
    )
    check_gil_free = runpy.run_path(str(GIL_CHECK))["check_gil_free"]
    check_gil_free("\n".join(path.read_text() for path in GENERATED.rglob("__native_*.c")))
    for module in modules:
        module.extra_compile_args = [*module.extra_compile_args, *FLAGS]
        module.define_macros = [*module.define_macros, *_offsets()]
        module.depends = [*module.depends, str(OFFSETS), *map(str, KERNELS.glob("*.h"))]
    return modules


def _offsets() -> list[tuple[str, str]]:
    """Returns the name and value of each constant that the C kernels share with Python."""
    names = runpy.run_path(str(OFFSETS))
    return [(name, str(value)) for name, value in names.items() if name.isupper()]


def _register_primitives() -> None:
    from mypyc.ir import ops, rtypes
    from mypyc.primitives.registry import function_op

    types: dict[str, rtypes.RType] = {
        "i64": rtypes.int64_rprimitive,
        "float": rtypes.float_rprimitive,
        "bool": rtypes.bool_rprimitive,
        "None": rtypes.none_rprimitive,
        "bytes": rtypes.bytes_rprimitive,
        "str": rtypes.str_rprimitive,
        "object": rtypes.object_rprimitive,
    }
    for node in ast.parse((KERNELS / "__init__.py").read_text()).body:
        if isinstance(node, ast.FunctionDef) and node.returns and node.name[0] != "_":
            result = types[ast.unparse(node.returns)]
            arguments = [types[ast.unparse(x.annotation)] for x in node.args.args if x.annotation]
            # Only what makes or reads a Python object can fail.
            if not result.is_unboxed:
                error_kind = ops.ERR_MAGIC
            elif rtypes.object_rprimitive in arguments:
                error_kind = ops.ERR_MAGIC_OVERLAPPING
            else:
                error_kind = ops.ERR_NEVER
            function_op(
                name=f"swdb_native.kernels.{node.name}",
                arg_types=arguments,
                return_type=result,
                c_function_name=f"k_{node.name}",
                error_kind=error_kind,
            )
