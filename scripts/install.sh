#!/bin/sh
# Make .venv, and install heatmix and the pinned dependencies in it.
# PYTHON names the interpreter; otherwise one of version 3.12 or later is looked for.
set -eu
cd "$(dirname "$0")/.."

fail() {
    echo "heatmix: $*" >&2
    exit 1
}

recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

find_python() {
    # pyenv's shims refuse to start a version that is not selected, so its folders are searched too.
    for python in python3 python3.13 python3.12 python3.14 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python3 \
        "$HOME"/.local/share/uv/python/cpython-3.1[2-9]*/bin/python3 \
        /usr/local/bin/python3.1[2-9] /usr/bin/python3.1[2-9] /opt/*/bin/python3; do
        if recent "$python"; then
            echo "$python"
            return
        fi
    done
    fail "Python 3.12 or later is needed. Install it (Ubuntu: apt install python3.12-venv" \
        "python3.12-dev; or pyenv install 3.13), or set PYTHON to its path."
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "the DOLFINx wheel is for Linux x86-64 only; see docs/installing.md for conda."

libc=$(getconf GNU_LIBC_VERSION 2>/dev/null) || libc="no glibc"
echo "$libc" | awk -F '[ .]' '{ exit !($1 == "glibc" && ($2 > 2 || $2 == 2 && $3 >= 34)) }' ||
    fail "the DOLFINx wheel needs glibc 2.34 or later, and this system has $libc;" \
        "see docs/installing.md for conda or Docker."

if ! { recent .venv/bin/python && .venv/bin/python -m pip --version >/dev/null 2>&1; }; then
    python=${PYTHON:-$(find_python)}
    recent "$python" || fail "$python is not Python 3.12 or later."
    "$python" -m venv --clear .venv ||
        fail "$python cannot make a virtual environment; install its venv module (apt install python3-venv)."
fi

.venv/bin/python -m pip install --quiet --disable-pip-version-check \
    --constraint requirements.txt --editable ".[dev]" ||
    fail "the dependencies could not be installed; pip's message is above."

headers=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("include"))')
if ! command -v "${CC:-gcc}" >/dev/null || [ ! -f "$headers/Python.h" ]; then
    echo "heatmix: meshes and the cylinder compile their forms; for those and for the tests," \
        "install gcc and Python's headers (apt install gcc python3-dev)." >&2
fi
