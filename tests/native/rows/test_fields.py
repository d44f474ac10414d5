import numpy as np
from segment_building import segment_of

from swdb.segments import bitmaps
from swdb_native.rows import fields


def test_long_keys_are_marked_only_within_their_range():
    metadata = [
        {name: "x" * (i * step % 23) for name, step in (("a", 3), ("b", 5))} for i in range(70)
    ]
    segment = segment_of([{1: 1.0}] * 70, metadata=metadata)
    keys = fields.all_keys(segment.address)
    rows = segment.arrays["key_rows"].read(np.uint32).tolist()
    random, counts = np.random.default_rng(0), set()
    for _ in range(50):
        low, high = (keys[i] for i in sorted(random.integers(len(keys), size=2)))
        size, bitmap = len(keys[random.integers(len(keys))]), bitmaps.empty(70)
        fields.mark_long(segment.address, low, high, size, bitmap)
        wanted = {
            r for key, r in zip(keys, rows, strict=True) if low <= key < high and len(key) >= size
        }
        assert bitmaps.to_rows(bitmap).tolist() == sorted(wanted)
        counts.add(len(wanted))
    assert len(counts) > 10
