import math
from pathlib import Path


def test_each_way_of_searching_gets_its_own_score(run_bench, stand_in):
    Path("toy").mkdir()
    Path("toy/corpus.csv").write_text("id,title,text\nword,ba,bbbbbbb\nlike,,ab\n")
    Path("toy/queries.csv").write_text("id,text\nq,ba\nunjudged,a\n")
    Path("toy/qrels.txt").write_text("q 0 word 1\n")
    rows = dict(run_bench("fusion", "toy:none", "--model=some/model", "--vectors=cache"))
    second = f"{1 / math.log2(3):.4f}"
    found = [rows[way] for way in ("sparse", "alpha=0.3", "alpha=0.95", "dense")]
    assert found == ["1.0000", "1.0000", second, second]
