# ruff: noqa: RUF001
import hashlib
import random
from unicodedata import ucd_3_2_0

import pytest
import Stemmer

import swdb
from swdb import encoders
from swdb.encoders import folding, languages, load


def terms(language, text):
    return list(load(f"bm25:{language}").probe(text, is_query=True))


@pytest.mark.parametrize(
    ("language", "text", "query"),
    [
        ("arabic", "بَحْرٌ", "بحر"),
        ("arabic", "أمواج", "امواج"),
        ("arabic", "مستشفـــى ٢٠٢٤", "مستشفي 2024"),
        ("persian", "کتابی", "كتابي"),
        ("none", "שָׁלוֹם", "שלום"),
        ("russian", "ёлка за\u0301мок", "елками замок"),
        ("polish", "Łódź", "lodz"),
        ("norwegian", "Tromsø Ærø", "tromso aero"),
        ("turkish", "ILIK İzmir", "ılık izmir"),
        ("german", "Häuser Straße Müller", "haus strasse mueller"),
        ("french", "développées l’œuvre", "developpees oeuvres"),
        ("french", "développées", "développer"),
        ("portuguese", "informações", "informacoes"),
        ("greek", "ΘΑΛΑΣΣΕΣ", "θάλασσα"),
        ("hindi", "ज़रूर", "जरूर"),
        ("none", "Đà Nẵng Hawaiʻi 満潮時", "da nang hawai'i 満潮"),
        ("code", "renewAccessToken()", "access tokens renew_access_token"),
    ],
    ids=lambda value: value if value.isascii() else "",
)
def test_a_query_finds_a_word_however_it_is_typed(language, text, query):
    for word in query.split():
        assert set(terms(language, word)) & set(terms(language, text))
    assert not set(terms(language, query)) & set(terms(language, "other слово"))


def test_letters_that_nobody_confuses_stay_apart():
    for first, second in ["йи", "їі", "がか", ("ไม่", "ไม้"), ("दिन", "दान")]:
        assert set(terms("none", first)) != set(terms("none", second))


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("getURLsOfHTTPServer2", "get url of http server 2 geturlsofhttpserver2"),
        ("__max_size__ maxSize", "max size maxsiz"),
        ("C++17 c# count++; a+b #if", "c++ 17 c# count count++ a b if"),
        ("_ ++ größerÄ", "grosser a grossera"),
    ],
    ids=range(4),
)
def test_identifiers_are_split(code, expected):
    assert terms("code", code) == expected.split()


def test_each_programming_language_finds_its_own_primer(db):
    docs, names = db.collection(encoder="bm25:code"), ["C", "C#", "C++"]
    docs.add(names, texts=[f"A primer on {name}." for name in names])
    assert [docs.search(f"{name} primer")[0].id for name in names] == names


@pytest.mark.parametrize("language", Stemmer.algorithms())
def test_every_stemmer_is_probed_and_takes_any_word(language):
    probes = " ".join(languages._PROBES)
    assert terms(language, probes) != terms("none", probes)
    chance, words = random.Random(language), probes.split()
    for _ in range(40):
        word = "".join(chance.choice(words)[chance.randrange(-4, 4) :] for _ in range(2))
        bare = folding.fold(folding.lower(word, is_turkish=False))
        assert set(terms(language, bare)) & set(terms(language, word)) or not terms("none", word)


def test_terms_are_the_same_in_every_release():
    """Unicode 3.2 is the one version of the tables that every Python has."""
    known = [x for x in map(chr, range(0x2200)) if ucd_3_2_0.category(x) != "Cn"]
    found = terms("none", " ".join(f"{ord(x)}a{x}b" for x in known))
    assert hashlib.sha256(" ".join(found).encode()).hexdigest()[:16] == "a998e5389ae883b6"


@pytest.mark.parametrize("change", ["rules", "version"])
def test_a_changed_stemmer_is_noticed(db, monkeypatch, change):
    class Older(Stemmer.Stemmer):
        def stemWord(self, word):
            return "ad" if word == "added" else super().stemWord(word)

    db.collection(encoder="bm25:english").add(1, texts="skies")
    db.collection("none", encoder="bm25:none").add(1, texts="skies")
    if change == "rules":
        monkeypatch.setattr(Stemmer, "Stemmer", Older)
    else:
        monkeypatch.setattr(Stemmer, "version", lambda: "3.99.0")
    monkeypatch.setattr(encoders, "_for_language", languages.Bm25ForLanguage)
    with swdb.open(db.path) as again:
        assert again["none"].search("skies")[0].id == 1
        for call in (lambda x: x.search("skies"), lambda x: x.add(2, texts="sky")):
            with pytest.raises(swdb.InputError, match=r"has changed.*PyStemmer 3\.1"):
                call(again["default"])


def test_a_name_has_one_stored_spelling(db):
    docs = db.collection(encoder="BM25:German, b=0.40 ,k1=2")
    expected = {"encoder": "bm25:german,k1=2,b=0.4", "index": "flat", "idf": True}
    assert expected.items() <= docs.settings.items()
    db.collection(encoder="bm25:german,k1=2.0,b=.4")
    assert db.collection("b", encoder="bm25:none,k1=1.2").settings["encoder"] == "bm25:none"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bm25:hebrew", "no stemmer for 'hebrew'.*bm25:none.*german"),
        ("bm25:", "names no language"),
        ("bm25,k1=1", "names no language"),
        ("bm25:english,k=1", "may set k1 and b"),
        ("bm25:english,b=1,b=1", "once each"),
        ("bm25:english,b=1.5", "b must be a number from 0 to 1,"),
        ("bm25:english,k1=nan", "k1 must be a number"),
        ("bm25:english,k1", "k1 must be a number"),
    ],
)
def test_a_bad_name_makes_no_collection(db, name, message):
    with pytest.raises(swdb.InputError, match=message):
        db.collection(encoder=name)
    assert db.collections() == []
