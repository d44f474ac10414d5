from hypothesis import given, settings
from hypothesis import strategies as st

from swdb.cli.snippets import snippet, words_of

WEIGHTS = {"the": 0.1, "moon": 2.0, "tide": 1.0, "潮": 1.0}


def terms_of(words):
    return [{word.lower(): 1.0} for word in words]


def test_a_snippet_is_where_the_rare_words_meet():
    text = "the the moon " + "filler " * 40 + "\n\nA tide\nfollows  Moon, " + "more " * 40
    found = snippet(text, WEIGHTS, terms_of, 50)
    assert found.text == "...filler A tide follows Moon, more more more..."
    assert [found.text[start:end] for start, end in found.marks] == ["tide", "Moon"]
    assert found.line == 3


def test_a_text_without_a_match_is_shown_from_its_start():
    assert snippet("one two three four five six", WEIGHTS, terms_of, 20) == (
        "one two three...",
        [],
        0,
    )


def test_words_keep_their_marks_and_unspaced_scripts_are_split():
    assert words_of("समुद्र, בְּ (C++) a.b 潮汐") == ["समुद्र", "בְּ", "C++", "a", "b", "潮", "汐"]


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from(["moon ", "tide.", "潮", "汐" * 30, "x" * 70, " ", "\n", "word "])),
    st.integers(12, 90),
)
def test_a_snippet_fits_and_shows_a_match_if_there_is_one(pieces, size):
    text = "".join(pieces)
    found = snippet(text, WEIGHTS, terms_of, size)
    assert len(found.text) <= size
    assert found.text.strip(".") in " ".join(text.split())
    marked = {found.text[start:end] for start, end in found.marks}
    assert marked <= WEIGHTS.keys()
    assert bool(marked) == bool(WEIGHTS.keys() & words_of(text))
    assert not marked or marked.intersection(words_of(text.split("\n")[found.line]))
