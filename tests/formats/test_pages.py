import pytest

PAGE = """<!DOCTYPE html>
<html><head><title>Tides &amp;
 waves</title><style>p {color: red}</style><script>let a = "<p>no</p>"</script></head>
<body>
<p>The <b>moon</b>
pulls.<!-- no --></p>
<h2>Spring <i>tide</i></h2>
<ul><li>one<li>two</ul>
</body></html>"""


@pytest.mark.parametrize("name", ["a.html", "a.txt"])
def test_a_page_gives_its_title_and_passages_that_know_their_lines(read, name):
    shared = {"source": name, "title": "Tides & waves"}
    assert read(PAGE, name) == [
        (f"{name}#1", None, shared | {"passage": 1, "line": 5, "last_line": 6}, "The moon pulls."),
        (
            f"{name}#2",
            None,
            shared | {"passage": 2, "line": 7, "last_line": 8, "heading": "Spring tide"},
            "Spring tide\n\none\ntwo",
        ),
    ]


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ('<p hidden>no<p>yes<span style="display: none"><b>no</b></span>', "yes"),
        ("<ul><li hidden>no<li>yes</ul><template><p>no</p></template>", "yes"),
        ("<table><tr><td>1<td>2<tr><td>3</table>a<br>b", "1 2\n3\n\na\nb"),
        ("<pre>\n# a\n\n  b</pre>", "# a\n\n  b"),
        ("a<![odd[no]]>b <svg><title>no</title></svg>1 < 2", "ab 1 < 2"),
        ("<p>cut <a href=", "cut"),
        ("<title>Only a title</title>", "Only a title"),
        ("<meta charset=ISO-8859-1>“café”".encode("cp1252"), "“café”"),
        ("<meta charset=ISO-8859-1>café", "café"),
    ],
)
def test_only_what_a_browser_shows_is_stored(read, source, text):
    assert [record[3] for record in read(source, "a.html")] == [text]


def test_a_long_page_is_cut_into_passages_without_loss(read):
    words = [f"word{number}." for number in range(1000)]
    found = [record[3] for record in read(f"<p>{' '.join(words)}", "a.html")]
    assert (" ".join(found).split(), max(map(len, found)) <= 1200) == (words, True)


def test_a_damaged_page_gives_sound_records_or_an_input_error(fuzz):
    pieces = [b"<", b">", b"<![", b"<!--", b"&#", b"&#" + b"9" * 5000, b"<pre>", b"</body>", b"\n"]
    assert sum(map(bool, fuzz(PAGE.encode(), "a.html", pieces))) > 30
