#!/usr/bin/env bash
# Builds the last commit's packages, and checks that each way to install gives a compiled swdb.
set -euo pipefail

usage() {
    cat >&2 <<'END'
Usage: packages.sh [--python PYTHON] [--lowest] [--tests] [STEP]...

Steps, by default all four:
  build   put an sdist and a manylinux wheel in dist/
  sdist   install the sdist in dist/, and check it
  wheel   install the wheel in dist/, and check it
  git     install from a git+file:// URL, and check it

Options:
  --python PYTHON   build and install with this interpreter, instead of python3
  --lowest          install the lowest versions that the core dependencies allow
  --tests           run a quick part of the tests on each install
END
    exit 2
}

fail() {
    echo "packages.sh: $*" >&2
    exit 1
}

python=python3 lowest=false tests=false steps=()
while (($#)); do
    case $1 in
    --python) (($# > 1)) || usage; python=$2; shift ;;
    --lowest) lowest=true ;;
    --tests) tests=true ;;
    build | sdist | wheel | git) steps+=("$1") ;;
    *) usage ;;
    esac
    shift
done
((${#steps[@]})) || steps=(build sdist wheel git)

python=$("$python" -c 'import sys; print(sys.executable)')
abi=$("$python" -c 'import sys; print("cp%d%d" % sys.version_info[:2] + sys.abiflags)')
root=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# Nothing runs in the checkout, where Python would find the source or an earlier build.
cd "$work"
unset PYTHONPATH
git clone --quiet "$root" source
"$python" -m venv tools

pip_install() {
    local environment=$1
    shift
    tools/bin/pip --python "$environment/bin/python" install --quiet --no-compile "$@"
}

build() {
    pip_install tools auditwheel build patchelf twine
    # This makes the wheel from the sdist, so a file that the sdist lacks fails here.
    # Python's own link command may write the path of its libraries into the wheel.
    LDSHARED="${CC:-cc} -shared" tools/bin/python -m build --outdir built source >build.log 2>&1 ||
        fail "the build failed:"$'\n'"$(tail -n 40 build.log)"
    grep -q -e -ffp-contract build.log || fail "the build's log shows no compiler command"
    if grep -E -e '-m(arch|cpu)=native' build.log; then
        fail "the wheel would run only on processors like this one"
    fi
    PATH=$work/tools/bin:$PATH auditwheel repair --wheel-dir packages built/*.whl
    mv built/*.tar.gz packages
    tools/bin/twine check --strict packages/*
    mkdir -p "$root/dist"
    rm -f "$root"/dist/swdb-*.tar.gz "$root"/dist/swdb-*-"$abi"-*.whl
    cp packages/* "$root/dist"
}

# Prints the one file in dist/ that matches a pattern.
built() {
    local files
    mapfile -t files < <(compgen -G "$root/dist/$1")
    ((${#files[@]} == 1)) || fail "dist/ must hold one $1; run the build step"
    echo "${files[0]}"
}

install_afresh() {
    rm -rf venv
    "$python" -m venv --without-pip venv
    if $lowest; then
        pip_install tools uv
        tools/bin/uv pip install --python venv/bin/python --resolution lowest-direct \
            --only-binary :all: --requirements source/pyproject.toml
    fi
    # Without the cache, where pip keeps the wheels that it has built.
    pip_install venv --no-cache-dir "$1"
}

check() (
    # swdb warns when it is not compiled.
    export PYTHONWARNINGS=error::RuntimeWarning
    venv/bin/python "$root/tools/release/installed.py"
    venv/bin/swdb --version | grep -F '(compiled,'
    venv/bin/swdb demo --rows 5000
    rm -rf docs.swdb
    venv/bin/swdb import docs.swdb source/docs --encoder bm25
    venv/bin/swdb search docs.swdb "what happens when the disk is full" >hits
    grep -q durability.md hits || fail "the search missed durability.md:"$'\n'"$(cat hits)"
    venv/bin/swdb check docs.swdb
)

run_tests() {
    pip_install tools uv
    tools/bin/uv pip install --quiet --python venv/bin/python --extra test \
        --requirements source/pyproject.toml
    (cd source && ../venv/bin/pytest -q -p no:cacheprovider --basetemp "$work/pytest" \
        tests/native tests/stored tests/vectors tests/writing/test_records.py \
        tests/search/test_search.py tests/cli/test_search.py)
}

for step in "${steps[@]}"; do
    echo "== $step, $("$python" --version)"
    case $step in
    build) build; continue ;;
    sdist) package=$(built 'swdb-*.tar.gz') ;;
    wheel) package=$(built "swdb-*-$abi-*.whl") ;;
    git) package=git+file://$work/source ;;
    esac
    install_afresh "$package"
    check
    if $tests; then run_tests; fi
done
echo "Passed: ${steps[*]}"
