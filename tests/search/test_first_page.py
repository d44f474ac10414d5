from model import filled


def test_the_first_page_is_exact_like_the_later_ones(db, corpus):
    docs, queries = filled(db, "wave", range(5000), corpus[0][:5000]), corpus[1]
    exact = docs.search_batch(queries, 20, recall=1.0)
    assert docs.search_batch(queries, recall=0.5) != [hits[:10] for hits in exact]
    first, second = (docs.search_batch(queries, recall=0.5, offset=x) for x in (0, 10))
    assert [a + b for a, b in zip(first, second, strict=True)] == exact
