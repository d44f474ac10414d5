#!/usr/bin/env bash
# Runs tests against an LMDB that locks with POSIX semaphores, as it does on macOS.
# Run it in the environment that runs the tests. Arguments go to pytest.
set -euo pipefail

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$(dirname "$0")/../.."
version=$(python -c 'import lmdb; print(lmdb.__version__)')
CFLAGS=-DMDB_USE_POSIX_SEM=1 python -m pip install --quiet --no-cache-dir --no-deps \
    --no-binary lmdb --target "$work" "lmdb==$version"
(($#)) || set -- tests/storage/test_lock_file.py
PYTHONPATH=$work${PYTHONPATH:+:$PYTHONPATH} python -m pytest -q "$@"
