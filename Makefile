# The folder of the environment. scripts/setup.sh fills it from pip or from conda.
VENV := .venv
SHELL := bash
WITHIN := source $(VENV)/bin/activate &&
STAMP := $(VENV)/.installed

# Ranks and test workers already fill the cores; BLAS threads on top only contend for them.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export MKL_NUM_THREADS := 1
# The tests start about a hundred interpreters, each of which would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo test quick lint bench test-conda test-image

setup: $(STAMP)

$(STAMP): pyproject.toml constraints.txt environment.yml $(wildcard scripts/setup*.sh)
	VENV=$(VENV) bash scripts/setup.sh
	touch $@

demo: $(STAMP)
	$(WITHIN) python demos/two_stage.py

test: $(STAMP)
	$(WITHIN) python -m pytest -n 2 --dist worksteal $(ARGS)

quick: $(STAMP)
	$(WITHIN) python -m pytest -n 2 --dist worksteal -m "not slow" --exitfirst

lint: $(STAMP)
	$(WITHIN) ruff check .
	$(WITHIN) ruff format --check .
	$(WITHIN) mypy tumor_fem

# The suite on conda-forge's DOLFINx, in an environment beside the usual one.
test-conda:
	$(MAKE) test VENV=.conda ROUTE=conda

test-image:
	bash docker/image.sh build
	bash docker/image.sh run

# The peer stays out of the project's own environment.
$(VENV)/peer: $(STAMP) benchmarks/peer.txt
	rm -rf $@
	$(WITHIN) python -m pip install --quiet --no-deps --target $@ -r benchmarks/peer.txt

# So does the release that whole commands are timed against.
.venv/released: $(STAMP) Makefile
	rm -rf $@
	mkdir -p $@
	git archive bd942af tumor_fem | tar -x -C $@

bench: $(VENV)/peer .venv/released
	$(WITHIN) PYTHONPATH=$(VENV)/peer python -u benchmarks/speed.py $(ARGS)
