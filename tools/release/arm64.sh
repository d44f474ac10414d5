#!/usr/bin/env bash
# Cross-compiles the last commit for arm64, and runs tests on it under QEMU. Arguments go to pytest,
# and default to tests/native. It changes nothing on the machine.
#
# Needs Debian's gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user, and a python3 of the
# same minor version as Debian's.
set -euo pipefail

for program in aarch64-linux-gnu-gcc qemu-aarch64 apt-get; do
    command -v "$program" >/dev/null || { echo "arm64.sh: $program is missing" >&2; exit 1; }
done
(($#)) || set -- tests/native

root=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH
git clone --quiet "$root" source
python3 -m venv host
host/bin/pip install --quiet uv
version=$(host/bin/python -c 'import sys; print("%d.%d" % sys.version_info[:2])')
site=$work/venv/lib/python$version/site-packages

echo "== Unpacking Debian's Python $version for arm64"
mkdir -p apt/lists/partial apt/archives/partial venv/bin
touch apt/status
apt=(
    apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64
    -o Dir::State="$work/apt" -o Dir::State::status="$work/apt/status" -o Dir::Cache="$work/apt"
    -o APT::Sandbox::User="$(id -un)"
)
"${apt[@]}" update
"${apt[@]}" install --download-only --no-install-recommends \
    "python$version" "libpython$version-dev" libstdc++6
for package in apt/archives/*.deb; do dpkg-deb --extract "$package" system; done

# The interpreter takes this script for itself, so the processes that tests start are emulated too.
cat >venv/bin/python <<END
#!/bin/sh
exec qemu-aarch64 -L "$work/system" -0 "\$0" "$work/system/usr/bin/python$version" "\$@"
END
chmod +x venv/bin/python
echo "home = $work/system/usr/bin" >venv/pyvenv.cfg
host/bin/uv pip install --quiet --python host/bin/python --target "$site" --compile-bytecode \
    --python-platform aarch64-manylinux_2_28 --only-binary :all: \
    --requirements source/pyproject.toml --extra test

echo "== Compiling"
CC=aarch64-linux-gnu-gcc LDSHARED="aarch64-linux-gnu-gcc -shared" \
    CPPFLAGS="-I$work/system/usr/include/python$version -idirafter $work/system/usr/include" \
    SETUPTOOLS_EXT_SUFFIX=.cpython-${version/./}-aarch64-linux-gnu.so \
    host/bin/pip install --quiet --no-deps --upgrade --target "$site" ./source

echo "== Testing"
venv/bin/python -c 'import platform; print(platform.machine(), platform.python_version())'
venv/bin/python -m swdb --version
cd source
../venv/bin/python -P -m pytest -q -p no:cacheprovider --basetemp "$work/pytest" "$@"
