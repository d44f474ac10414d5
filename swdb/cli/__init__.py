"""The `swdb` command line, with a file for each command. It uses the public API only."""

import atexit
import gc
from collections.abc import Sequence
from typing import Final

_ALLOCATIONS_A_COLLECTION: Final = 50_000


def main(args: Sequence[str] | None = None) -> int:
    """Runs `swdb` with these arguments, or with the process's own, and returns the exit status."""
    if args is None:
        # A short command keeps nearly all that it allocates, such as its modules. Collecting less
        # often, and not at all as Python exits, saves it about a tenth of its time.
        gc.freeze()
        gc.set_threshold(_ALLOCATIONS_A_COLLECTION)
        atexit.register(gc.freeze)
    from swdb.cli.app import run

    return run(args)
