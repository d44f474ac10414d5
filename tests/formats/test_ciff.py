import gzip
import random

import pytest

import swdb
from swdb.formats import ciff, reading


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def sized(data):
    return varint(len(data)) + data


def message(*fields):
    """Numbers the fields from 1, and leaves out a zero as protobuf does. A list is repeated."""
    return b"".join(
        varint(8 * number) + varint(x) if type(x) is int else varint(8 * number + 2) + sized(x)
        for number, field in enumerate(fields, 1)
        for x in (field if type(field) is list else [field])
        if x != 0
    )


def ciff_bytes(vectors, documents=None):
    terms = sorted({term for vector in vectors for term in vector})
    count = len(vectors) if documents is None else documents
    messages = [message(1, len(terms), count, len(terms), count, 9) + b"\x39" + bytes(8)]
    for term in terms:
        rows = [row for row, vector in enumerate(vectors) if term in vector]
        gaps = zip(rows, [0, *rows], strict=False)
        postings = [message(row - before, vectors[row][term]) for row, before in gaps]
        messages.append(message(term.encode(), len(rows), 1, postings))
    messages += [message(row, f"d{row}".encode(), 1) for row in range(count)]
    return b"".join(map(sized, messages))


VECTORS = [{"tide": 3, "潮": 1}, {}, {"tide": 300, "moon": 2}]


@pytest.mark.parametrize("seed", range(6))
def test_an_inverted_index_gives_back_its_documents(read, monkeypatch, seed):
    chance = random.Random(seed)
    monkeypatch.setattr(ciff, "_RUN_BYTES", chance.choice([30, 1000]))
    monkeypatch.setattr(reading, "CHUNK_ROWS", chance.choice([70, 1000]))
    vectors = [
        {f"t{x}": chance.choice([1, 34, 200, 2**20]) for x in chance.sample(range(50), size)}
        for size in chance.choices([0, 0, 0, 1, 3], k=chance.choice([5, 300]))
    ]
    content = chance.choice([bytes, gzip.compress])(ciff_bytes([*vectors, {"last": 1}]))
    expected = [(f"d{row}", x, None, None) for row, x in enumerate([*vectors, {"last": 1}])]
    assert read(content) == expected


def test_terms_that_all_spell_ints_are_ints_unless_strings_are_asked_for(read):
    content = ciff_bytes([{"7": 1, "2054": 2}])
    assert read(content)[0][1] == {7: 1, 2054: 2}
    assert read(content, terms="str")[0][1] == {"7": 1, "2054": 2}
    with pytest.raises(swdb.InputError, match="the term 'moon' is not an int"):
        read(ciff_bytes(VECTORS), terms="int")


def test_a_file_that_is_cut_off_or_goes_on_is_refused(read):
    content = ciff_bytes(VECTORS)
    broken = [content[:size] for size in range(len(content))]
    for data in [*broken, content + b"\0", ciff_bytes(VECTORS, 2), ciff_bytes(VECTORS, 0)]:
        with pytest.raises(swdb.InputError, match="not valid CIFF"):
            read(data, "a.ciff")


def test_a_damaged_file_gives_sound_records_or_an_input_error(fuzz):
    pieces = [b"\0", b"\x22", b"\x08", b"\x10", b"\x7f", b"\x80", b"\xff" * 9]
    assert 0 < len(fuzz(ciff_bytes(VECTORS), "a.ciff", pieces)) < 50
