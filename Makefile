export PATH := $(CURDIR)/.venv/bin:$(PATH)

# Ranks and test workers already fill the cores; BLAS threads on top only contend for them.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export MKL_NUM_THREADS := 1
# The tests start about a hundred interpreters, each of which would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

STAMP := .venv/.installed

.PHONY: setup demo test quick lint bench

setup: $(STAMP)

$(STAMP): pyproject.toml constraints.txt scripts/setup.sh
	bash scripts/setup.sh
	touch $@

demo: $(STAMP)
	.venv/bin/python demos/two_stage.py

test: $(STAMP)
	.venv/bin/python -m pytest -n 2 --dist worksteal

quick: $(STAMP)
	.venv/bin/python -m pytest -n 2 --dist worksteal -m "not slow" --exitfirst

lint: $(STAMP)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy tumor_fem

# The peer stays out of the project's own environment.
.venv/peer: $(STAMP) benchmarks/peer.txt
	rm -rf $@
	.venv/bin/python -m pip install --quiet --no-deps --target $@ -r benchmarks/peer.txt

# So does the release that whole commands are timed against.
.venv/released: $(STAMP) Makefile
	rm -rf $@
	mkdir $@
	git archive bd942af tumor_fem | tar -x -C $@

bench: .venv/peer .venv/released
	PYTHONPATH=.venv/peer .venv/bin/python -u benchmarks/speed.py $(ARGS)
