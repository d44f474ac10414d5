import runpy
from pathlib import Path

import pytest

PATH = Path(__file__).parents[2] / "tools" / "build" / "gil_check.py"
check_gil_free = runpy.run_path(str(PATH))["check_gil_free"]

SOURCE = """
char CPyDef_outer(void) {
    PyList_New(0);
    k_release_gil();
    CPyDef_inner();
    k_acquire_gil();
}
char CPyDef_inner(void) {
    CALL
}
"""


def test_python_may_be_called_with_the_gil_only():
    check_gil_free(SOURCE.replace("CALL", "CPy_INCREF(x);"))
    with pytest.raises(RuntimeError, match="CPyDef_inner: CPyTagged_Add"):
        check_gil_free(SOURCE.replace("CALL", "CPyTagged_Add(a, b);"))


def test_output_that_cannot_be_read_does_not_pass():
    with pytest.raises(RuntimeError, match="found no code"):
        check_gil_free("")
