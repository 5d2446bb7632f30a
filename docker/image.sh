#!/usr/bin/env bash
# Build or run the image with Docker, Podman or Buildah: the first that works, or ENGINE.
#
#   docker/image.sh build [the engine's flags]
#   docker/image.sh run [command]     in the current folder; by default the demo on 2 ranks
set -euo pipefail

image=${IMAGE:-tumor-fem}
top=$(cd "$(dirname "$0")/.." && pwd)

fail() {
    printf '%s\n' "$@" >&2
    exit 2
}

find_engine() {
    local candidate
    # Docker's client may be there without its engine.
    for candidate in ${ENGINE:-docker podman buildah}; do
        if "$candidate" info >/dev/null 2>&1; then
            echo "$candidate"
            return
        fi
    done
    fail "Found no working ${ENGINE:-docker, podman or buildah}. Install one, or start its engine."
}

build() {
    "$engine" build --file "$top/docker/Dockerfile" --tag "$image" "$@" "$top"
}

run() {
    "$engine" inspect --type image "$image" >/dev/null 2>&1 ||
        fail "$engine has no image named $image. Run: $0 build"
    # Results must belong to the caller, whom a rootless engine shows as root. Any user needs a
    # home to cache forms in.
    local user
    user=$(id -u):$(id -g)
    if [[ $engine != *docker ]] || "$engine" info 2>/dev/null | grep -i rootless >/dev/null; then
        user=0:0
    fi
    local flags=(--user "$user" --env HOME=/tmp --volume "$PWD:/data")
    if [[ $engine != *buildah ]]; then
        exec "$engine" run --rm --shm-size 1g "${flags[@]}" "$image" "$@"
    fi
    # Buildah runs a command in a working container, and does not know the default one.
    if (($# == 0)); then
        local words='{{range .OCIv1.Config.Cmd}}{{.}} {{end}}'
        read -r -a words <<<"$("$engine" inspect --type image --format "$words" "$image")"
        set -- "${words[@]}"
    fi
    container=$("$engine" from --pull-never --shm-size 1g "$image")
    trap '"$engine" rm "$container" >/dev/null' EXIT
    "$engine" run "${flags[@]}" "$container" -- "$@"
}

[[ ${1:-} == build || ${1:-} == run ]] || fail "usage: $0 build [FLAG ...] | run [COMMAND ...]"
engine=$(find_engine)
"$@"
