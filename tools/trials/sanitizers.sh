#!/usr/bin/env bash
# Runs the tests with the compiled code under GCC's AddressSanitizer and UBSan, once for each set of
# kernels that this processor has. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/../.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# A copy, so that no earlier build is reused.
mkdir "$work/source"
git ls-files -z | xargs -0 cp --parents -t "$work/source"
python3 -m venv "$work/venv"
flags="-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer -fwrapv"
CFLAGS=$flags LDFLAGS=$flags "$work/venv/bin/pip" install --quiet "$work/source[test]"

cd "$work/source"
# Python's own allocator would hide small objects, and it never frees some.
export PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1
LD_PRELOAD=$(gcc -print-file-name=libasan.so)
export LD_PRELOAD
sets=$("$work/venv/bin/python" -P -c 'from swdb_native import kernel_sets as k; print(*k.available())')
for kernels in $sets; do
    # AddressSanitizer cannot start under a cap on address space.
    SWDB_KERNELS=$kernels "$work/venv/bin/pytest" -q -p no:cacheprovider --capture=sys \
        --basetemp "$work/$kernels" -k "not under_a_cap" "$@" >"$work/$kernels.log" 2>&1 &
    jobs+=($!)
done
status=0
for job in "${jobs[@]}"; do wait "$job" || status=1; done
tail -n 60 "$work"/*.log
exit $status
