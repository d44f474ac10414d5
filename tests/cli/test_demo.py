import tempfile


def test_the_demo_measures_generated_vectors_and_leaves_nothing(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    out = cli.ok("demo", "--rows", 1500).out
    assert out.startswith("1,500 generated vectors")
    table = [line.split("\t") for line in out.splitlines() if "\t" in line][1:]
    recalls = {search: float(recall.rstrip("%")) for search, recall, *_ in table}
    assert list(recalls) == ["recall=0.9", "recall=0.95", "recall=0.99", "exact"]
    assert min(recalls.values()) > 80
    assert recalls["exact"] == 100
    assert not list(tmp_path.iterdir())
