#!/usr/bin/env bash
# Runs the tests with the compiled code under GCC's AddressSanitizer and UBSan. The best set of kernels
# that this processor has gets all the tests, and each other set gets those that depend on kernels.
# Arguments go to pytest in place of that choice.
#
# With --emulate-avx512 first, it tests the AVX-512 kernels alone, on a processor that has only AVX2,
# by compiling them against SIMDe (Debian's libsimde-dev).
set -euo pipefail
cd "$(dirname "$0")/../.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# A copy, so that no earlier build is reused.
mkdir "$work/source"
git ls-files -z | xargs -0 cp --parents -t "$work/source"
cd "$work/source"

flags="-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer -fwrapv"
of_kernels=(tests/native tests/search tests/filters tests/recall tests/stored)
sets= best=
if [[ ${1-} == --emulate-avx512 ]]; then
    shift
    sets=avx512
    flags+=" -mavx2 -mbmi -mbmi2 -mpopcnt -Wno-psabi"
    headers=swdb_native/kernels
    cp tools/trials/emulated_avx512.h $headers
    sed -i 's/^#define AVX512 .*/#include "emulated_avx512.h"\n#define AVX512/' $headers/avx512.h
    sed -i '/__builtin_cpu_supports("avx512/d' $headers/kernels.h
fi
python3 -m venv "$work/venv"
CFLAGS=$flags LDFLAGS=$flags "$work/venv/bin/pip" install --quiet '.[test]'

# Python's own allocator would hide small objects, and it never frees some.
export PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1
LD_PRELOAD=$(gcc -print-file-name=libasan.so)
export LD_PRELOAD
if [[ ! $sets ]]; then
    sets=$("$work/venv/bin/python" -P -c 'from swdb_native import kernel_sets as k; print(*k.available())')
    best=$("$work/venv/bin/python" -P -c 'import swdb_native; print(swdb_native.kernel_set())')
fi
for kernels in $sets; do
    chosen=("$@")
    (($#)) || [[ $kernels == "$best" ]] || chosen=("${of_kernels[@]}")
    export SWDB_KERNELS=$kernels
    "$work/venv/bin/swdb" --version
    # AddressSanitizer cannot start under a cap on address space.
    "$work/venv/bin/pytest" -q -p no:cacheprovider --capture=sys \
        --basetemp "$work/$kernels" -k "not under_a_cap" "${chosen[@]}" >"$work/$kernels.log" 2>&1 &
    jobs+=($!)
done
status=0
for job in "${jobs[@]}"; do wait "$job" || status=1; done
tail -n 60 "$work"/*.log
exit $status
