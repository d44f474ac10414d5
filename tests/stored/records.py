"""What the stored databases hold. Run this to write one in the present format, at a new version."""

import datetime
import lzma
import sys
import tempfile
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


def write(file):
    with tempfile.TemporaryDirectory() as folder, swdb.open(maintenance="manual") as db:
        for name, settings in SETTINGS.items():
            build = swdb.BuildParams(wave_rows=100, buffer_rows=10, knn=4, block_size=2)
            docs = db.collection(name, build=build, **settings)
            docs.tune([record(name, i).vector for i in range(50)])
            for rows in batches(name):
                ids, vectors, metadata, texts = zip(*(record(name, i) for i in rows), strict=True)
                docs.add(ids, vectors, metadata=metadata, texts=texts)
                if not rows.start:
                    docs.optimize()
            docs.delete([record(name, i).id for i in DELETED])
        db.backup(folder)
        Path(file).write_bytes(lzma.compress(Path(folder, "data.mdb").read_bytes()))


if __name__ == "__main__":
    write(sys.argv[1])
