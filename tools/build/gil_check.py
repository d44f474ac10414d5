"""Fails the build if code that runs without the GIL could call into Python.

mypyc turns innocent lines into such calls: a division, an `int` where `i64` was meant, or a `range`
whose bounds it cannot type. They would crash only now and then, so the generated C is searched.
"""

import re

_FUNCTION = re.compile(r"^\w[^\n;]*\b(CPyDef_\w+)\([^\n]*\) \{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_RELEASED = re.compile(r"k_release_gil\(\)(.*?)k_acquire_gil\(\)", re.DOTALL)
_NAME = re.compile(r"\b(_?C?Py\w+|k_address|k_term_key|k_read_\w+|k_named_tuple|k_\w+_gil)\b")

# Counting references is safe on an object that one thread owns. The rest is inert, or lies on the
# path of an error that only something forbidden could raise.
_HARMLESS = re.compile(
    r"CPyL\d+|PyObject|CPy_(INC|DEC)_?REF(_NO_IMM)?|CPy_(Dec|XDec)Ref|CPy_Unreachable"
    r"|CPy_AddTraceback|CPyStatic_\w+___globals|PyErr_Occurred"
)


def check_gil_free(source: str) -> None:
    """Raises unless all that the C reaches between releasing and acquiring the GIL is harmless."""
    bodies = dict(_FUNCTION.findall(source))
    pending = [(name, span) for name, body in bodies.items() for span in _RELEASED.findall(body)]
    if not pending:
        raise RuntimeError("found no code that releases the GIL; has mypyc's output changed?")
    reached: set[str] = set()
    faults: dict[str, set[str]] = {}
    while pending:
        function, code = pending.pop()
        for name in _NAME.findall(code):
            if name in bodies:
                if name not in reached:
                    reached.add(name)
                    pending.append((name, bodies[name]))
            elif not _HARMLESS.fullmatch(name):
                faults.setdefault(function, set()).add(name)
    if faults:
        lines = [f"  {name}: {', '.join(sorted(calls))}" for name, calls in sorted(faults.items())]
        raise RuntimeError("\n".join(["Python is called without the GIL:", *lines]))
