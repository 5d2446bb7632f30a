#!/usr/bin/env bash
# Install tumor-fem in the folder VENV (.venv by default), by the ROUTE that suits this system:
# "wheel" for DOLFINx from pip, or "conda" for conda-forge's. A folder that exists keeps its route.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

# Prints nothing if the wheel runs here.
against_wheel() {
    local system major minor
    system=$(uname -sm)
    if [[ $system != "Linux x86_64" ]]; then
        echo "DOLFINx's wheel is for Linux x86-64, and this is $system."
        return
    fi
    IFS=' .' read -r _ major minor _ <<<"$(getconf GNU_LIBC_VERSION 2>/dev/null || true)"
    if ((${major:-0} * 1000 + ${minor:-0} < 2034)); then
        echo "DOLFINx's wheel needs glibc 2.34, and this system has ${major:-none}${minor:+.$minor}."
    fi
}

VENV=${VENV:-.venv}
obstacle=$(against_wheel)
if [[ -e $VENV/pyvenv.cfg ]]; then
    made=wheel
elif [[ -d $VENV/conda-meta ]]; then
    made=conda
fi
route=${ROUTE:-${made:-${obstacle:+conda}}}
route=${route:-wheel}

if [[ $route != wheel && $route != conda ]]; then
    fail "ROUTE must be wheel or conda, not '$route'."
elif [[ ${made:-$route} != "$route" ]]; then
    fail "$VENV was made by the $made route. Delete it, or name another folder: VENV=.conda"
elif [[ $route == wheel && -n $obstacle ]]; then
    fail "$obstacle Delete any $VENV, and run: make setup ROUTE=conda"
fi
[[ -z $obstacle ]] || echo "$obstacle Conda-forge's build is used instead."
source "scripts/setup_$route.sh"
