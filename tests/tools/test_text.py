import json

import pytest

from tools.bench.__main__ import parse


def test_the_peers_find_the_same_passages_as_swdb(tmp_path, capsys):
    pytest.importorskip("tantivy")
    files = {
        tmp_path / "passages.jsonl": [{"title": "Tides", "text": "moon"}, {"text": "waves break"}],
        tmp_path / "queries.jsonl": [{"text": x} for x in ("tide?", "wave AND (moon", "...")],
    }
    for path, records in files.items():
        path.write_text("".join(json.dumps(record) + "\n" for record in records))
    args = parse(["text", *map(str, files), "--peers", "tantivy", "fts5", "--passes=1"])
    args.run(args)
    *_, tantivy, fts5 = (line.split("|") for line in capsys.readouterr().out.splitlines())
    for cells in (tantivy, fts5):
        assert (cells[2].strip(), cells[-2].strip()) == ("2", "100%")
