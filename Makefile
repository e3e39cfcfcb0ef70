BIN := .venv/bin
REAL := .venv/real/bin
RANKS ?= 2
OUT ?= output
FIRST_RELEASE := 0b6f4f8
MANUAL := *.md CITATION.cff LICENSE docs demos fracfem/_files/solver_options.py
MPIRUN := $(BIN)/mpirun -n
PYTEST := $(BIN)/python -m mpi4py -m pytest -q

.PHONY: demo test test-all setup bench lint paper lowest real real-subset test-real docs

demo: setup
	$(MPIRUN) $(RANKS) $(BIN)/python demos/graded_mesh.py --out "$(OUT)"
	$(MPIRUN) $(RANKS) $(BIN)/python demos/mixed_boundary.py --out "$(OUT)"

paper: setup
	$(MPIRUN) $(RANKS) $(BIN)/python demos/graded_mesh.py --out "$(OUT)"
	$(MPIRUN) $(RANKS) $(BIN)/python demos/mixed_boundary.py --levels 4 5 6 7 8 --out "$(OUT)"
	$(MPIRUN) $(RANKS) $(BIN)/python demos/theory.py --out "$(OUT)"
	$(MPIRUN) $(RANKS) $(BIN)/python demos/paper_method.py

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/hadolint Dockerfile

# `make test` must stay under ten minutes on two cores, set-up included.
test: SELECTION := --quick
test test-all: setup
	$(MAKE) --jobs=2 lint real-subset
	$(BIN)/python -m pytest -q -n 2 -m "not launches" $(SELECTION)
	$(BIN)/python -m pytest -q -m launches $(SELECTION)
	$(MPIRUN) 2 $(PYTEST) -m "parallel and not one_rank" -x -p no:cacheprovider $(SELECTION)

real-subset: real
	$(REAL)/python -m pytest -q -m real_scalars --quick

test-real: real
	$(REAL)/python -m pytest -q -n 2 -m "not launches"
	$(REAL)/mpirun -n 2 $(REAL)/python -m mpi4py -m pytest -q -m "parallel and not one_rank" -x -p no:cacheprovider --quick

# The tests, with each direct dependency at its lower bound. The set-up gets the system's libraries.
lowest: setup
	PYTHON=$(BIN)/python bash scripts/lowest.sh

# The pages are gathered with all that they link to, in the repository's own layout.
docs: setup
	$(BIN)/python -m venv .venv/docs
	.venv/docs/bin/python -m pip install --quiet 'mkdocs<2' mkdocs-material 'mkdocstrings[python]' latex2mathml
	rm -rf build/manual && mkdir -p build/manual
	tar -ch $(MANUAL) | tar -x -C build/manual
	.venv/docs/bin/mkdocs build --strict

bench: real
	mkdir -p .venv/release && git archive $(FIRST_RELEASE) fracfem | tar -x -C .venv/release
	$(BIN)/python -m venv .venv/ngsolve
	.venv/ngsolve/bin/python -m pip install --quiet ngsolve numpy
	$(BIN)/python -m venv .venv/ttim
	.venv/ttim/bin/python -m pip install --quiet ttim
	$(BIN)/python -m venv .venv/adepy
	.venv/adepy/bin/python -m pip install --quiet adepy
	$(BIN)/python -m venv .venv/pycaputo
	.venv/pycaputo/bin/python -m pip install --quiet pycaputo
	$(BIN)/python benchmarks/run.py --out "$(OUT)" $(BENCH)

setup: .venv/.ready

real: .venv/real/.ready

.venv/real/.ready: .venv/.ready scripts/real.sh
	bash scripts/real.sh
	touch $@

.venv/.ready: pyproject.toml scripts/setup.sh
	bash scripts/setup.sh
	touch $@
