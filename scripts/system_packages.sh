#!/usr/bin/env bash
# Install the Debian packages that tumor-fem needs, and any others named as arguments.
set -euo pipefail

packages=(
    # The form compiler
    gcc libc6-dev make
    # gmsh, which links to these even without a display
    libfontconfig1 libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1
    # Off-screen rendering in VTK
    libegl1 libegl-mesa0 libgl1-mesa-dri libopengl0
    "$@"
)

if ! command -v apt-get >/dev/null; then
    echo "There is no apt-get here. Install your system's equivalents of: ${packages[*]}" >&2
    exit 0
fi

missing=()
for package in "${packages[@]}"; do
    status=$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null || true)
    [[ $status == installed* ]] || missing+=("$package")
done
if ((${#missing[@]} && EUID == 0)); then
    apt-get update -q
    DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends "${missing[@]}"
elif ((${#missing[@]})); then
    echo "Not root, so these stay missing: ${missing[*]}" >&2
fi
