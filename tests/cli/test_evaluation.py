import json
import math
import random
from pathlib import Path

import pytest

import swdb


def prepare(vectors, queries, qrels):
    with swdb.open("db.swdb", durability="off") as db:
        db.collection().add(list(vectors), list(vectors.values()))
    lines = (json.dumps({"id": id, "vector": vector}) for id, vector in queries.items())
    Path("queries.jsonl").write_text("\n".join(lines))
    Path("qrels").write_text("".join(f"{q} 0 {id} {grade}\n" for q, id, grade in qrels))
    return "search", "db.swdb", "--queries", "queries.jsonl", "--qrels", "qrels"


def test_the_measures_are_means_over_the_judged_queries(cli):
    command = prepare(
        {"a": {"x": 3}, 7: {"x": 2}, "c": {"x": 1}},
        {1: {"x": 1}, "unjudged": {"x": 1}},
        [(1, "a", 0), (1, 7, 1), (1, "c", 2), (1, "gone", 1), ("unasked", "a", 1)],
    )
    result = cli.ok(*command, "-k", 2)
    ndcg = (1 / math.log2(3) + 2 / 2) / (2 + 1 / math.log2(3) + 1 / 2) / 2
    assert result.out == f"nDCG@10\t{ndcg:.4f}\nMRR@10\t0.2500\nrecall@2\t0.1667\n"
    assert "lacks 1 of the 2 judged queries, such as 'unasked'" in result.err
    assert "lacks 25.0% of the relevant documents, such as 'gone'" in result.err


def test_qrels_for_other_queries_are_refused(cli):
    command = prepare({"a": {"x": 1}}, {"q1": {"x": 1}}, [(1, "a", 1)])
    assert "its ids are like ['1'], and theirs are like ['q1']" in cli.refused(*command)


@pytest.mark.parametrize("k", [3, 10, 25])
def test_the_measures_are_those_of_ir_measures_even_with_ties(cli, k):
    ir_measures = pytest.importorskip("ir_measures")
    rng = random.Random(k)

    def vector():
        return {term: rng.randint(1, 2) for term in rng.sample("abcdefgh", rng.randint(0, 2))}

    qrels = [(q, id, rng.randint(-1, 3)) for q in range(42) for id in rng.sample(range(70), q // 2)]
    command = prepare({n: vector() for n in range(60)}, {n: vector() for n in range(40)}, qrels)
    result = cli.ok(*command, "-k", k, "--format", "trec")
    measures = [ir_measures.nDCG @ 10, ir_measures.RR @ 10, ir_measures.R @ k]
    judged = [ir_measures.Qrel(str(q), str(id), grade) for q, id, grade in qrels]
    expected = ir_measures.calc_aggregate(measures, judged, ir_measures.read_trec_run(result.out))
    printed = [line.split("\t")[1] for line in result.err.splitlines()[-3:]]
    assert printed == [f"{expected[measure]:.4f}" for measure in measures]
