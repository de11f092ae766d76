#!/bin/sh
# Create .venv with the pinned dependencies, or say what the machine lacks.
set -eu
cd "$(dirname "$0")/.."

fail() {
    echo "mbcontrol set-up: $*" >&2
    exit 1
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

find_python() {
    for candidate in python3.12 python3.13 python3 python3.14 \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python \
        "$(uv python find '>=3.12' 2>/dev/null || true)"; do
        if [ -n "$candidate" ] && is_recent "$candidate"; then
            echo "$candidate"
            return
        fi
    done
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "the DOLFINx wheel needs Linux on x86-64. See docs/install.md for other systems."

if [ -n "${PYTHON:-}" ]; then
    is_recent "$PYTHON" || fail "PYTHON=$PYTHON is not Python 3.12 or newer."
    python=$PYTHON
else
    python=$(find_python)
    [ -n "$python" ] || fail "no Python 3.12 or newer on PATH, in pyenv or in uv." \
        "Install one, or name it: make setup PYTHON=/path/to/python"
fi

compiler=${CC:-gcc}
command -v "${compiler%% *}" >/dev/null ||
    fail "no C compiler ($compiler), which FEniCSx needs to compile forms. Debian: apt install gcc"
"$python" -c 'import os, sys, sysconfig
sys.exit(not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")))' ||
    fail "Python.h is missing, which FEniCSx needs to compile forms. Debian: apt install python3-dev"

if ! is_recent .venv/bin/python || [ ! -x .venv/bin/pip ]; then
    "$python" -m venv --clear .venv ||
        fail "$python cannot create a virtual environment. Debian: apt install python3-venv"
fi
# A plain path, unlike the default import hook, lets editors and type checkers find the package.
.venv/bin/python -m pip install --quiet --constraint constraints.txt \
    --config-settings editable_mode=compat --editable ".[${EXTRAS:-fenicsx,plot,mesh,dev}]"
