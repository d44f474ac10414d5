"""The `swdb` command line, with a file for each command. It uses the public API only."""

import gc
from collections.abc import Sequence


def main(args: Sequence[str] | None = None) -> int:
    """Runs `swdb` with these arguments, or with the process's own, and returns the exit status."""
    from swdb.cli.app import run

    if args is None:
        # The modules live as long as the process. Keeping the collector away from them, above all
        # as Python exits, saves a short command about a tenth of its time.
        gc.freeze()
    return run(args)
