#!/bin/sh
# Build the environment of environment.yml in .venv, with heatmix in it. No conda is needed.
# PYTHON names the interpreter that runs the installer; otherwise one is looked for.
set -eu
cd "$(dirname "$0")/.."

fail() {
    echo "heatmix: $*" >&2
    exit 1
}

suitable() {
    "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 10))' >/dev/null 2>&1
}

find_python() {
    # pyenv's shims refuse to start a version that is not selected, so its folders are searched too.
    for python in python3 python3.13 python3.12 python3.11 python3.10 python3.14 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[0-9]*/bin/python3 \
        "$HOME"/.local/share/uv/python/cpython-3.1[0-9]*/bin/python3; do
        if suitable "$python"; then
            echo "$python"
            return
        fi
    done
    echo python3
}

if [ "$(uname -s)" = Linux ] && ! getconf GNU_LIBC_VERSION >/dev/null 2>&1; then
    fail "conda-forge's packages need glibc, and this system has none; see docs/installing.md."
fi

python=${PYTHON:-$(find_python)}
suitable "$python" ||
    fail "$python is not Python 3.10 or later with its venv module. Install one" \
        "(apt install python3-venv), or set PYTHON to its path."

installer=$(mktemp -d)
trap 'rm -rf "$installer"' EXIT
"$python" -m venv "$installer"
"$installer/bin/python" -m pip install --quiet --disable-pip-version-check \
    py-rattler==0.28.0 PyYAML==6.0.3 ||
    fail "the installer could not be fetched; pip's message is above."
"$installer/bin/python" scripts/environment.py
