"""The work that is timed in a new process: `python -P child.py TASK PATH JSON`.

Each task imports its own library, because that is part of what is measured. The last line of
output is a JSON list of seconds.
"""

import json
import sys
import time
from typing import Any

K = 10


def build_seismic(source: str, settings: dict[str, Any]) -> list[float]:
    """Returns the seconds to build, without saving."""
    from seismic import SeismicIndexRaw

    start = time.perf_counter()
    index = SeismicIndexRaw.build(source, **settings)
    built = time.perf_counter()
    index.save(f"{source}.index")
    return [built - start]


def open_seismic(path: str, query: dict[str, Any]) -> list[float]:
    """Returns the seconds to import, and then to load and answer."""
    start = time.perf_counter()
    import numpy as np
    from seismic import SeismicIndexRaw

    imported = time.perf_counter()
    index = SeismicIndexRaw.load(path)
    terms, weights = np.array(query["indices"], np.int32), np.array(query["values"], np.float32)
    index.search(terms, weights, K, query_cut=6, heap_factor=0.8, n_knn=0, sorted=True)
    return [imported - start, time.perf_counter() - imported]


def open_swdb(path: str, query: dict[str, Any]) -> list[float]:
    """Returns the seconds to import, and then to open and answer."""
    start = time.perf_counter()
    import swdb

    imported = time.perf_counter()
    with swdb.open(path) as database:
        database["default"].search(query, K)
        return [imported - start, time.perf_counter() - imported]


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (build_seismic, open_seismic, open_swdb)}
    name, path, argument = sys.argv[1:]
    print(json.dumps(tasks[name](path, json.loads(argument))))
