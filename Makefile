PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo live docs lint bytecode loops check test test-installs test-benchmarks

demo: $(VENV)/.product
	$(BIN)/aggregator demo --out out

live: $(VENV)/.live
	$(BIN)/aggregator live neighbourhood --event-in 180

docs: $(VENV)/.tests
	$(BIN)/python docs/reference/generate.py
	$(BIN)/mkdocs build

lint: $(VENV)/.tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Under PYTHONDONTWRITEBYTECODE, each process that a test starts would compile the source again.
bytecode: $(VENV)/.tests
	$(BIN)/python -m compileall -q aggregator formulations

# Once, here. Otherwise each process of the tests would compile them, while some test waited against its timeout.
loops: bytecode
	PYTHONPATH=tests/support $(BIN)/python -c "import fork_server; fork_server.load_everything('')"

check: lint bytecode
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow and not install"

test: $(VENV)/.tests
	$(MAKE) --no-print-directory -j2 lint loops
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not install and not benchmark"

# What a fresh install does, the manual's commands, and runs on a cluster.
test-installs: loops
	$(BIN)/pytest -q -n 2 --dist worksteal -m install

# Each script in benchmarks/, shortened, against its seeded bounds.
test-benchmarks: loops
	$(BIN)/pytest -q -n 2 --dist worksteal -m benchmark

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.live: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[live]'
	touch $@

$(VENV)/.tests: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@
