# Sourced by setup.sh: a virtual environment with DOLFINx's wheel. PYTHON chooses the interpreter.

suitable() {
    "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

candidates() {
    # 3.12 comes first because constraints.txt was resolved on it.
    printf '%s\n' python3.12 python3.13 python3.14 python3 python
    # pyenv's shims hide every version but the selected one.
    printf '%s\n' "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python
    uv python find --no-python-downloads --no-project --system '>=3.12' 2>/dev/null || true
}

find_python() {
    local candidate
    while IFS= read -r candidate; do
        if suitable "$candidate"; then
            echo "$candidate"
            return
        fi
    done <<<"$(candidates)"
    fail "Found no Python 3.12 or later with the venv module. Get one with any of:" \
        "  uv python install 3.12" \
        "  pyenv install 3.12" \
        "  apt-get install python3.12 python3.12-venv python3.12-dev" \
        "or name yours: make setup PYTHON=/path/to/python" \
        "or let conda bring one: make setup ROUTE=conda"
}

compiler=${CC:-gcc}
if ! command -v "${compiler%% *}" >/dev/null; then
    fail "DOLFINx compiles its forms at run time, but the C compiler '$compiler' is missing." \
        "Install it (apt-get install build-essential, dnf install gcc) or set CC."
fi

if [[ ! -e $VENV/pyvenv.cfg ]]; then
    python=${PYTHON:-$(find_python)}
    suitable "$python" || fail "$python is not Python 3.12 or later with the venv module."
    "$python" -m venv "$VENV"
elif ! suitable "$VENV/bin/python"; then
    fail "$VENV has no working Python 3.12 or later. Delete it and run this again."
fi

include=$("$VENV/bin/python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
if [[ ! -e "$include/Python.h" ]]; then
    fail "Compiling forms needs $include/Python.h. Install your Python's -dev or -devel package."
fi

# Few of the libraries' modules are ever imported, and Python compiles those at their first use.
"$VENV/bin/python" -m pip install --disable-pip-version-check --no-compile -c constraints.txt \
    -e '.[dev,demo]'
