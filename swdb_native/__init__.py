"""swdb's hot loops: typed Python that mypyc compiles, over the small C layer in `kernels`.

This package is private to swdb. Its code follows raw addresses and trusts its callers.
"""

import os
import warnings

from swdb_native import kernel_sets


def is_compiled() -> bool:
    return not kernel_sets.__file__.endswith(".py")


def kernel_set() -> str:
    """Returns the name of the set of SIMD kernels in use."""
    return kernel_sets.current()


def _start() -> None:
    if not is_compiled():
        warnings.warn(
            f"swdb_native in {os.path.dirname(__file__)} is not compiled, so swdb will be hundreds "
            "of times slower; install it with pip, and start Python outside the checkout",
            RuntimeWarning,
            stacklevel=2,
        )
    available = kernel_sets.available()
    wanted = os.environ.get("SWDB_KERNELS") or available[-1]
    if wanted not in available:
        warnings.warn(
            f"SWDB_KERNELS is {wanted!r}, but this machine runs only {', '.join(available)}; "
            f"using {available[-1]}",
            RuntimeWarning,
            stacklevel=2,
        )
        wanted = available[-1]
    kernel_sets.use(wanted)


_start()
