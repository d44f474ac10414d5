"""The `swdb` command line, with a file for each command. It uses the public API only."""

from collections.abc import Sequence


def main(args: Sequence[str] | None = None) -> int:
    """Runs `swdb` with these arguments, or with the process's own, and returns the exit status."""
    from swdb.cli.app import run

    return run(args)
