# Every target sets up its own environment; only Python 3.11+ and make are needed.
PYTHON ?= python3
VENV ?= .venv
OUT ?= results
BIN := $(VENV)/bin
READY := $(VENV)/.ready
LOWEST := $(VENV)-lowest
WHEEL := $(abspath $(VENV)-wheel)
STUDIES := $(basename $(notdir $(wildcard configs/*.toml)))

.PHONY: help install test test-slow test-lowest test-wheel lint lock docs bench applications colorado $(STUDIES)

help:
	@echo "make install | test | test-slow | test-lowest | test-wheel | lint | lock | docs"
	@echo "make bench [ARGS=PART] [DATA=FOLDER] | applications DATA=FOLDER | colorado"
	@echo "make STUDY [ARGS='--replicates 20'], where STUDY is one of: $(STUDIES)"

$(READY): pyproject.toml requirements.lock
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --requirement requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	touch $@

install: $(READY)

$(STUDIES): $(READY)
	$(BIN)/nsgp study $@ --out $(OUT)/$@ $(ARGS)

# A peer that cannot be installed is reported as skipped.
bench: $(READY)
	-$(BIN)/python -m pip install --quiet --requirement experiments/benchmarks/peers.txt
	NSGP_DATA="$(DATA)" $(BIN)/python -m experiments.benchmarks $(ARGS)

applications: $(READY)
	$(if $(DATA),,$(error give the folder of data sets: make applications DATA=FOLDER))
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m experiments.applications "$(DATA)" $(ARGS)

colorado: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m experiments.colorado $(ARGS)

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

test-slow: $(READY)
	$(BIN)/pytest --numprocesses 2 -m slow $(ARGS)

# What users install is held at the floors in pyproject.toml; the test tools are the newest that fit.
$(LOWEST)/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip compile pyproject.toml --extra arviz --extra slurm --quiet \
		--resolution lowest-direct --python $(LOWEST)/bin/python --output-file $(LOWEST)/floors.txt
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST)/bin/python \
		--constraint $(LOWEST)/floors.txt --editable ".[dev]"
	touch $@

test-lowest: $(LOWEST)/.ready
	$(LOWEST)/bin/pytest --numprocesses 2 --dist loadfile $(ARGS)

# As a user has it: the wheel, the newest of what it requires, and no extra. The tests run from
# outside the clone, so that neither they nor their child processes can import the source.
test-wheel:
	$(PYTHON) -m venv --clear $(WHEEL)
	$(WHEEL)/bin/python -m pip wheel --quiet --no-deps --wheel-dir $(WHEEL)/dist .
	$(WHEEL)/bin/python -m pip install --quiet $(WHEEL)/dist/*.whl \
		beartype hypothesis pytest pytest-timeout pytest-xdist
	cd $(WHEEL) && bin/pytest --numprocesses 2 --override-ini pythonpath=tests/support \
		$(addprefix $(CURDIR)/tests/,test_examples.py kernels test_cache.py test_compiling.py) $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the gallery too. The site is docs/_build/html/index.html.
docs: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/sphinx-build --fresh-env --fail-on-warning --quiet docs docs/_build/html

# Needs uv.
lock:
	uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file requirements.lock
