# setup_conda.sh makes this the bin/activate of its environment, so that bash and zsh enter it as
# they do a virtual environment. The packages' own hooks set up the compiler.

_tumor_fem_hooks() {
    local hook
    while IFS= read -r hook; do
        [ -z "$hook" ] || . "$hook"
    done <<<"$(find "$CONDA_PREFIX/etc/conda/$1.d" -name '*.sh' 2>/dev/null | sort)"
}

if typeset -f deactivate >/dev/null; then
    deactivate
fi

deactivate() {
    _tumor_fem_hooks deactivate
    PATH=$_tumor_fem_path CONDA_PREFIX=$_tumor_fem_conda
    unset PYTHONNOUSERSITE
    unset -f deactivate
    hash -r
}

_tumor_fem_path=$PATH _tumor_fem_conda=${CONDA_PREFIX:-}
export CONDA_PREFIX=$_tumor_fem_prefix PATH=$_tumor_fem_prefix/bin:$PATH PYTHONNOUSERSITE=1
_tumor_fem_hooks activate
hash -r
