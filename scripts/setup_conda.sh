# Sourced by setup.sh: a conda environment from environment.yml. CONDA chooses the program.

find_conda() {
    local candidate
    # Each of these is often a shell function, whose program only a variable names.
    for candidate in micromamba mamba "${MAMBA_EXE:-}" conda "${CONDA_EXE:-}"; do
        if command -v "$candidate"; then
            return
        fi
    done
    fail "Found none of conda, mamba and micromamba. Install Miniforge, which has the first two" \
        "(https://github.com/conda-forge/miniforge), and run this again."
}

conda=${CONDA:-$(find_conda)}
command -v "$conda" >/dev/null || fail "CONDA names $conda, which is no program."
[[ $VENV == /* ]] && prefix=$VENV || prefix=$PWD/$VENV
[[ -d $prefix/conda-meta ]] && action=update || action=create

# Packages in the user's home would otherwise count as installed, and hide conda's.
export PYTHONNOUSERSITE=1
# The user's own channels follow conda-forge, and their builds must not be mixed with its.
export CONDA_CHANNEL_PRIORITY=strict
CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
    "$conda" env "$action" --prefix "$prefix" --file environment.yml

# With its dependencies, pip would put a second DOLFINx and MPI beside conda's.
"$prefix/bin/python" -m pip install --disable-pip-version-check --no-deps --no-build-isolation -e .

{
    printf '_tumor_fem_prefix=%q\n' "$prefix"
    cat scripts/activate_conda.sh
} >"$prefix/bin/activate"
