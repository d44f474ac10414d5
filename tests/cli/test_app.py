import os
import re
import subprocess
import sys

import pytest

import swdb
from swdb.cli.app import app


@pytest.mark.parametrize("command", [[], *([name] for name in app.commands)], ids=str)
def test_every_help_has_an_example(cli, command):
    assert re.search(r"Examples?:\n +" + " ".join(["swdb", *command]), cli.ok(*command, "-h").out)


def test_no_arguments_show_the_help(cli):
    result = cli.run()
    assert result.status == 2
    assert "Commands:" in result.err


def test_the_version_says_how_swdb_was_built(cli):
    pattern = rf"swdb {re.escape(swdb.__version__)} \((not )?compiled, \w+ kernels\)\n"
    assert re.fullmatch(pattern, cli.ok("--version").out)


@pytest.mark.parametrize(
    "args", [["serch"], ["--nope"], ["stats"], ["import", "a", "b", "--precision", "int4"]], ids=str
)
def test_a_misused_command_points_to_its_help(cli, args):
    assert cli.refused(*args).endswith("--help')")


def test_a_message_stays_on_one_line_whatever_it_quotes(cli):
    assert r"a\nb\x1b.csr" in cli.refused("import", "db.swdb", "a\nb\x1b.csr")


def test_a_closed_pipe_is_one_line(cli):
    reader, writer = os.pipe()
    os.close(reader)
    with cli.start("--version", stdout=writer, stderr=subprocess.PIPE, text=True) as process:
        os.close(writer)
        assert process.stderr.read() == "swdb: the output was closed before the end\n"
    assert process.returncode == 141


def test_slow_libraries_are_loaded_only_when_needed(cli):
    with swdb.open("db.swdb") as db:
        db.collection().add([1], [{1: 1.0}])
    script = """
import sys, swdb
assert not {"click", "rich", "scipy"} & set(sys.modules)
from swdb.cli import main
assert main(["search", "db.swdb", '{"1": 1}']) == 0
assert not {"rich", "scipy", "html", "swdb.cli.demo", "swdb.formats.tables"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)
