import re

import pytest
from model import filled, kinds_of, settings_for

import swdb


@pytest.mark.parametrize(
    ("budget", "precision", "entry_bytes"),
    [(1.6, "float16", 4), (2, "int8", 3), (5, "int8", 3)],
)
def test_a_wave_segment_keeps_within_its_budget(db, corpus, budget, precision, entry_bytes):
    documents = corpus[0]
    docs = filled(db, "wave", range(20_000), documents, budget=budget, precision=precision)
    taken = docs.stats()["segments"][0]["bytes"] / (entry_bytes * documents.nnz)
    assert 0.7 * budget < taken <= budget
    assert docs.measure_recall(corpus[1]).recall >= 0.93


@pytest.mark.unchecked
def test_a_budget_that_cannot_be_met_names_one_that_can(db, corpus):
    docs = db.collection(budget=1.05, build=settings_for("wave"))
    docs.add(range(5000), corpus[0][:5000])
    with pytest.raises(swdb.InputError, match=r"cannot meet budget=1\.05") as caught:
        docs.optimize()
    assert (kinds_of(docs), len(docs)) == (["flat"], 5000)
    smallest = float(re.search(r"is ([\d.]+)$", str(caught.value))[1])
    filled(db, "wave", range(5000), corpus[0][:5000], budget=smallest)
    with pytest.raises(swdb.InputError, match="cannot meet"):
        filled(db, "wave", range(5000), corpus[0][:5000], budget=smallest - 0.02)


def test_deleted_rows_go_even_if_the_budget_cannot_be_met(db, corpus):
    docs = db.collection(budget=1.05, build=settings_for("wave"))
    docs.add(range(1000), corpus[0][:1000])
    docs.delete(range(700))
    with pytest.raises(swdb.InputError, match="cannot meet"):
        docs.optimize()
    assert [(x["kind"], x["rows"]) for x in docs.stats()["segments"]] == [("flat", 300)]


def test_a_tight_budget_has_a_graph_but_blocks_only_if_asked(db, corpus):
    settings = {"budget": 2, "precision": "float16"}
    for build, has_blocks in (({}, False), ({"block_size": 4}, True)):
        docs = filled(db, "wave", range(20_000), corpus[0], build=build, **settings)
        sizes = docs.stats()["bytes"]
        assert (sizes["lists"] > 0, sizes["graph"] > 0) == (has_blocks, True)
        assert sum(sizes.values()) <= 8 * corpus[0].nnz
        assert sizes["impacts"] > corpus[0].nnz  # Whole lists take 2.3 bytes for each weight.
        assert docs.measure_recall(corpus[1]).recall >= 0.93


@pytest.mark.unchecked
def test_a_wider_precision_costs_its_own_bytes_and_no_more_index(db, corpus):
    documents, sizes = corpus[0][:3000], []
    for precision in ("int8", "float16", "float32"):
        docs = filled(db, "wave", range(3000), documents, precision=precision)
        sizes.append(sum(docs.stats()["bytes"].values()))
    assert (sizes[1] - sizes[0], sizes[2] - sizes[1]) == (documents.nnz, 2 * documents.nnz)
