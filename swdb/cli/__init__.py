"""The command line. It reaches a database through the public API only."""

from collections.abc import Sequence


def main(args: Sequence[str] | None = None) -> int:
    """Run `swdb` with these arguments, or with the process's own. Returns the exit status."""
    from swdb.cli.app import run

    return run(args)
