PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
READY = $(VENV)/.ready

.PHONY: demo test test-services test-slow lint bench constraints

demo: $(READY)
	$(BIN)/qw run gaussian --refine 5 --data demo-data

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

# Starts PostgreSQL, Redis, Tiled and the queue server on loopback, and stops them again.
# It also runs the EPICS tests under pyepics, and the manual's first day on the emulators.
test-services: $(READY)
	$(BIN)/pytest -m services tests/services tests/drivers/test_epics.py tests/test_docs.py

test-slow: $(READY)
	$(BIN)/pytest -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(READY)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[peers]'
	for script in benchmarks/[a-z]*.py; do echo "== $$script"; $(BIN)/python $$script || exit 1; done

# Pin what is installed, once the tests pass with it.
constraints: $(READY)
	$(BIN)/pip list --format=freeze --exclude-editable --exclude pip --exclude qw-bluesky > constraints.txt

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@
