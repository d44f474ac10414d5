import os
import shutil
import subprocess
import sys
from pathlib import Path

import swdb_native

SCRIPT = """
import swdb, swdb_native
with swdb.open() as db:
    docs = db.collection(build=swdb.BuildParams(wave_rows=1))
    docs.add(range(30), [{i % 3: 1.0 + i, 7: 0.5} for i in range(30)])
    docs.optimize()
    hits = docs.search({1: 2.0, 7: 1.0}, 2, params=swdb.SearchParams(heap_factor=0.5))
    print(swdb_native.is_compiled(), swdb_native.kernel_set(), [hit[:2] for hit in hits])
"""
HITS = "[(28, 58.5), (25, 52.5)]"


def run(folder, **env):
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.run(
        command, cwd=folder, env=os.environ | env, capture_output=True, text=True, check=True
    )


def test_the_plain_python_gives_the_same_hits_and_warns(tmp_path):
    source = Path(swdb_native.__file__).parent
    shutil.copytree(source, tmp_path / "swdb_native", ignore=shutil.ignore_patterns("*.so"))
    result = run(tmp_path)
    assert result.stdout == f"False portable {HITS}\n"
    assert "is not compiled" in result.stderr


def test_the_environment_chooses_the_kernels(tmp_path, kernels):
    assert run(tmp_path, SWDB_KERNELS=kernels).stdout == f"True {kernels} {HITS}\n"


def test_kernels_that_cannot_run_give_a_warning_and_the_best_that_can(tmp_path):
    result = run(tmp_path, SWDB_KERNELS="avx9000")
    assert result.stdout.endswith(f"{HITS}\n")
    assert "SWDB_KERNELS is 'avx9000'" in result.stderr
