import pytest

import swdb

DOCUMENTS = """<DOC>
<DOCNO> LA-1 </DOCNO>
<DOCID> 1 </DOCID>
<DATE><P>May 1</P></DATE>
<HEADLINE>
<P>High
water</P>
</HEADLINE>
<TEXT>
<P>AT&T says a < b &amp; c&hyph;d.</P>
</TEXT>
<TEXT>More.<!-- PJG 0012 --></TEXT>
</DOC><doc><docno>web</docno><DOCHDR>
http://example.org/ 200
</DOCHDR><html><title>Tides</title><script>no</script><p>The moon</html></doc>
<doc id="3" title="Slack water">Loose text</doc>
"""
TOPICS = """<top>
<num> Number: 051
<title> Topic: lake in
quebec
<desc> Description:
Find lakes.
</top>
<top><num>MB01</num><desc>Only this.</desc></top>
<topic number="3"><query>river</query><description>Which?</description></topic>
"""


def test_documents_give_their_number_title_and_text(read):
    first = {"date": "May 1", "other_docid": "1", "title": "High water"}
    assert read(DOCUMENTS) == [
        ("LA-1", None, first, "AT&T says a < b & c-d.\n\nMore."),
        ("web", None, {"url": "http://example.org/", "title": "Tides"}, "The moon"),
        ("3", None, {"title": "Slack water"}, "Loose text"),
    ]


def test_a_topic_gives_its_title_unless_another_field_is_chosen(read):
    assert [(record[0], record[3]) for record in read(TOPICS)] == [
        ("51", "lake in quebec"),
        ("MB01", "Only this."),
        ("3", "river"),
    ]
    first = TOPICS.partition("</top>")[0] + "</top>"
    assert read(first, text_field="desc")[0][3] == "Find lakes."


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("<DOC><DOCNO>2</DOCNO>\ncut", "line 2: the file ends inside this <DOC>"),
        ("<DOC><DOCNO>2</DOCNO>\n<DOC></DOC>", "line 2: <DOC> has no end tag before line 3"),
        ("<DOC><TEXT>a</TEXT></DOC>", "line 2: this <DOC> has no <DOCNO>"),
    ],
)
def test_a_broken_document_is_named(read, rest, cause):
    with pytest.raises(swdb.InputError, match=cause):
        read(f"<DOC><DOCNO>1</DOCNO>a</DOC>\n{rest}")


def test_text_between_documents_is_not_dropped_in_silence(read, caplog):
    read("<DOC><DOCNO>1</DOCNO>a</DOC>\n<DOCNO>2</DOCNO></DOC>")
    assert "line 2: '2' is in no <DOC>" in caplog.text


@pytest.mark.parametrize("content", [DOCUMENTS, TOPICS], ids=["documents", "topics"])
def test_a_damaged_file_gives_sound_records_or_an_input_error(fuzz, content):
    pieces = [b"<", b">", b"</", b"<DOC>", b"</top>", b"<id>", b"<vector>", b"&#99999999;", b"\n"]
    assert 10 < len(fuzz(content.encode(), "a", pieces)) < 100
