"""Stems are stored, so no expected value here may ever change."""

import hashlib
from itertools import product

import pytest

from swdb.encoders.stemming import stem

ROOTS = """
    a add arsen b bl cann commun cr d earr egg emerg even exc fuzz gener geol herr hop inn inter
    later organ out ow past play proc rel sens succ t troubl univers y é
    andes atlas bias cosmos early gently howe idly news only singly skies skis sky ugly
"""
ENDINGS = """
    abli able al alism aliti alize alli ance anci ant at ate ation ational ative ator biliti bli e
    ed eed ement ence enci ent entli er ful fulli fulness ible ic ical icate iciti ied ies ing ion
    ism iti ive iveness iviti iz ization ize izer l lessli li ly ment ness ogi ogist ous ousli
    ousness p s ss sses tional us y
"""


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("tides cries ties gas glasses news", "tide cri tie gas glass news"),
        ("hopping hoping added dying agreed exceed", "hop hope add die agre exceed"),
        ("happily saying geologist rationalization", "happili say geolog ration"),
        ("interval internal international universe", "interval internal internat univers"),
    ],
)
def test_words_lose_their_endings(words, expected):
    assert list(map(stem, words.split())) == expected.split()


def test_every_rule_gives_what_snowball_3_1_does():
    endings = ["", *ENDINGS.split()]
    stems = " ".join(stem("".join(parts)) for parts in product(ROOTS.split(), endings, endings))
    assert hashlib.sha256(stems.encode()).hexdigest()[:16] == "72c33a79358639eb"
