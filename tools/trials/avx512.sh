#!/usr/bin/env bash
# Tests the AVX-512 kernels on a processor that has only AVX2, by compiling them against SIMDe
# (Debian's libsimde-dev), under AddressSanitizer and UBSan. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/../.."
(($#)) || set -- tests/native tests/search tests/stored

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git ls-files -z | xargs -0 cp --parents -t "$work"
cd "$work"
cp tools/trials/emulated_avx512.h swdb_native/kernels
sed -i 's/^#define AVX512 .*/#include "emulated_avx512.h"\n#define AVX512/' swdb_native/kernels/avx512.h
sed -i '/__builtin_cpu_supports("avx512/d' swdb_native/kernels/kernels.h

python3 -m venv .venv
flags="-fsanitize=address,undefined -fno-sanitize-recover=all"
CFLAGS="$flags -mavx2 -mbmi -mbmi2 -mpopcnt -Wno-psabi" LDFLAGS=$flags .venv/bin/pip install --quiet '.[test]'

export PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 SWDB_KERNELS=avx512
LD_PRELOAD=$(gcc -print-file-name=libasan.so)
export LD_PRELOAD
.venv/bin/swdb --version
.venv/bin/pytest -q -p no:cacheprovider --capture=sys --basetemp "$work/.pytest" "$@"
