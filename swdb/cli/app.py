"""The `swdb` command. Every failure is turned into a message and an exit status here."""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from io import TextIOWrapper
from types import FrameType
from typing import Final, cast

import click

import swdb
from swdb.cli.output import say
from swdb.cli.warnings import printed_warnings
from swdb.extras import importing

# Each command's module in `swdb.cli`, and its function there.
_COMMANDS: Final = {
    "alter": "alter.alter",
    "backup": "backup.backup",
    "check": "check.check",
    "delete": "delete.delete",
    "demo": "demo.demo",
    "drop": "collections.drop",
    "export": "export.export",
    "get": "get.get",
    "import": "import_files.import_files",
    "list": "collections.list_collections",
    "optimize": "optimize.optimize",
    "rename": "collections.rename",
    "search": "search.search",
    "stats": "stats.stats",
    "tune": "tune.tune",
    "vacuum": "vacuum.vacuum",
}

_FAILED: Final = 1
_MISUSED: Final = 2
# A shell reports these statuses for a process that SIGINT or SIGPIPE has ended.
_INTERRUPTED: Final = 130
_PIPE_CLOSED: Final = 141


class _Commands(Mapping[str, click.Command]):
    """Imports a command only when it is needed, so that the others do not slow its start."""

    def __getitem__(self, name: str) -> click.Command:
        module, function = _COMMANDS[name].split(".")
        with importing:
            command: click.Command = getattr(import_module(f"swdb.cli.{module}"), function)
        return command

    def __iter__(self) -> Iterator[str]:
        return iter(_COMMANDS)

    def __len__(self) -> int:
        return len(_COMMANDS)


def _print_version(context: click.Context, _option: click.Parameter, wanted: bool) -> None:
    if wanted:
        import swdb_native

        build = "compiled" if swdb_native.is_compiled() else "not compiled"
        print(f"swdb {swdb.__version__} ({build}, {swdb_native.kernel_set()} kernels)")
        context.exit()


@click.group(
    commands=cast("dict[str, click.Command]", _Commands()),
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version, whether swdb is compiled, and which CPU instructions it uses.",
)
def app() -> None:
    """swdb is an embedded database for searching texts and learned sparse vectors.

    \b
    Examples:
      swdb import notes.swdb some-folder --encoder bm25:english
      swdb search notes.swdb "what moves the tide"
      swdb import corpus.swdb docs.csr
      swdb search corpus.swdb '{"2054": 1.2, "4875": 0.7}'
    """


def run(args: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _termination_as_interrupt(), printed_warnings():
            _invoke(list(sys.argv[1:] if args is None else args))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return _MISUSED
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "swdb"
        return _report(error, f"{error.format_message()} (see '{command} --help')", _MISUSED)
    except swdb.Error as error:
        return _report(error, str(error), _FAILED)
    except KeyboardInterrupt as error:
        return _report(error, "interrupted", _INTERRUPTED)
    except BrokenPipeError as error:
        return _report(error, "the output was closed before the end", _PIPE_CLOSED)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _report(error, f"{place}{error.strerror or error}", _FAILED)
    except MemoryError as error:
        return _report(error, "out of memory", _FAILED)
    return 0


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Treats SIGTERM like Ctrl-C, so that a stopped command still says how far it got."""

    def interrupt(number: int, frame: FrameType | None) -> None:
        handler = signal.getsignal(signal.SIGINT)
        (handler if callable(handler) else signal.default_int_handler)(number, frame)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _invoke(args: list[str]) -> None:
    if sys.stdout is None:
        raise BrokenPipeError
    # click's own `main` is not used, as it would handle Ctrl-C and a closed pipe before `run`
    # could.
    with suppress(click.exceptions.Exit), app.make_context("swdb", args) as context:
        app.invoke(context)
    sys.stdout.flush()


def _report(error: BaseException, message: str, status: int) -> int:
    """Prints the message and the error's notes, which say what the command had done by then."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            if stream is sys.stderr:
                say(". ".join([f"swdb: {message}", *getattr(error, "__notes__", ())]))
            stream.flush()
        except OSError:
            # Python flushes again as it exits, and would print a second error.
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
    return status
