"""The benchmark commands, as the manual gives them."""

import argparse
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

MANUAL = (Path(__file__).parents[2] / "docs/benchmarks.md").read_text().replace("\\\n", "")
COMMANDS = re.findall(r"^python -m (.*)", MANUAL, re.MULTILINE)

for library in ("distributed", "qdrant_edge", "seismic"):
    pytest.importorskip(library)


class Parsed(Exception):
    pass


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_the_command_is_accepted(command, tmp_path, monkeypatch):
    def parse_and_stop(parser):
        parse(parser)
        raise Parsed

    parse, words = argparse.ArgumentParser.parse_args, shlex.split(command, comments=True)
    monkeypatch.chdir(tmp_path)
    for name in [word for word in words if word.endswith((".csr", ".jsonl"))]:
        Path(name).touch()
    monkeypatch.setattr(sys, "argv", words)
    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
    with pytest.raises(Parsed):
        runpy.run_module(words[0], run_name="__main__")
