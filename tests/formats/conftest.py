import random
from contextlib import suppress
from itertools import repeat

import pytest

import swdb
from swdb import formats


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Saves a file, and returns its records as tuples of id, vector, metadata and text."""
    folder = tmp_path_factory.mktemp("files")

    def records(content, name="file", **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return [
            record
            for x in formats.read(folder / name, **options)
            for record in zip(
                x.ids,
                *(repeat(None) if c is None else c for c in (x.vectors, x.metadata, x.texts)),
                strict=False,
            )
        ]

    return records


@pytest.fixture(scope="module")
def fuzz(read):
    """Reads damaged copies of a file, and returns the records of those that were not refused.

    Each copy must give records that `add` accepts, or an `InputError`.
    """

    def survivors(content, name, pieces, rounds=100):
        chance, found = random.Random(0), []
        for _ in range(rounds):
            data = bytearray(content)
            for _ in range(chance.randint(1, 3)):
                place = chance.randrange(len(data) + 1)
                noise = chance.choice([*pieces, b"", chance.randbytes(1)])
                data[place : place + chance.choice([0, 0, 1, 1, 5, 9999])] = noise
            with suppress(swdb.InputError):
                found.append(read(bytes(data), name))
        for _, vectors, metadata, texts in (zip(*x, strict=True) for x in found if x):
            formats.Chunk.of(range(len(texts)), vectors, metadata=metadata, texts=texts)
        return found

    return survivors
