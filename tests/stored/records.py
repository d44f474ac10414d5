"""What the stored databases hold. Run this to write one in the present format, at a new version."""

import datetime
import lzma
import sys
import tempfile
from collections import Counter
from pathlib import Path

import swdb

SETTINGS = {"numbers": {}, "words": {"precision": "float16", "idf": True}}
DELETED = (3, 2105)


def record(name, i):
    """From arithmetic alone, so that no library's random numbers can change it."""
    terms = {(i * (j + 1) * 7919 + j * j) % (40 + 30 * j) for j in range(9)}
    vector = {
        f"t{term}" if name == "words" else term << 33: ((i * 31 + term * 17) % 97 - 3.5) / 16
        for term in terms
    }
    metadata = {
        "group": i % 7,
        "tags": [b"\0", 2**70],
        "at": datetime.datetime(2000, 1, 1 + i % 28),
    }
    id = f"r{i}" + "x" * 300 * (i == 1) if name == "words" else i
    if i % 10:
        return swdb.Record(id, vector, None, None)
    return swdb.Record(id, vector, metadata, "text " * (i % 1000))


def batches(name):
    """Those of the wave segment, the flat one and the buffer."""
    end = 2100 if name == "numbers" else 200
    return range(end), range(2100, 2130), range(2130, 2135)


def records(name):
    return [record(name, i) for rows in batches(name) for i in rows if i not in DELETED]


# Format 2 has the collections above, and these as well.
NEW_SETTINGS = {
    "bytes": {"precision": "int8", "dense": 12, "budget": 40},
    "texts": {
        "encoder": "bm25:english,k1=0.9",
        "searchable": ["title"],
        "dense": 3,
        "metric": "dot",
    },
}
WORDS = ("tide", "moon", "wave", "rock", "sand", "gull", "salt")


def new_record(name, i):
    """Returns the record as it reads back, and its dense vector."""
    title, text = WORDS[i % 7], f"{WORDS[i % 5]}s {WORDS[i % 3]}"
    metadata = {
        "title": title,
        "day": datetime.date(2020, 1, 1 + i % 28),
        "long": "x" * 300 + title,
    }
    if name == "texts":
        vector = dict(Counter([title, WORDS[i % 5], WORDS[i % 3]]))
    else:  # These are the levels of a row with negative weights.
        vector = {i % 9: 255 / 64, 9 + i % 13: (2 * (i * 37 % 200) - 199) / 64}
    dense = [(i * (j + 3) * 29 % 53 - 26.5) / 8 for j in range(NEW_SETTINGS[name]["dense"])]
    return swdb.Record(i, vector, metadata, text), dense if i % 4 else None


def new_records(name):
    return [new_record(name, i) for rows in batches(name) for i in rows if i not in DELETED]


def unpack(number, folder):
    packed = Path(__file__).with_name(f"format-{number}.mdb.xz").read_bytes()
    folder.mkdir(exist_ok=True)
    (folder / "data.mdb").write_bytes(lzma.decompress(packed))
    return folder


def write(file):
    with tempfile.TemporaryDirectory() as folder, swdb.open(maintenance="manual") as db:
        build = swdb.BuildParams(wave_rows=100, buffer_rows=10, knn=4, block_size=2)
        for name, settings in SETTINGS.items():
            docs = db.collection(name, build=build, **settings)
            docs.tune([record(name, i).vector for i in range(50)])
            for rows in batches(name):
                ids, vectors, metadata, texts = zip(*(record(name, i) for i in rows), strict=True)
                docs.add(ids, vectors, metadata=metadata, texts=texts)
                if not rows.start:
                    docs.optimize()
            docs.delete([record(name, i).id for i in DELETED])
        for name, settings in NEW_SETTINGS.items():
            docs = db.collection(name, **settings)
            for rows in batches(name):
                listed, dense = zip(*(new_record(name, i) for i in rows), strict=True)
                ids, vectors, metadata, texts = zip(*listed, strict=True)
                vectors = None if name == "texts" else vectors
                docs.add(ids, vectors, metadata=metadata, texts=texts, dense=dense)
                if not rows.start:
                    docs.alter(build=build)
            docs.delete(DELETED)
        db.backup(folder)
        Path(file).write_bytes(lzma.compress(Path(folder, "data.mdb").read_bytes()))


if __name__ == "__main__":
    write(sys.argv[1])
