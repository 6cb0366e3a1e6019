PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
RUN := runs/demo-$(shell date +%Y%m%d-%H%M%S)
NEW_ENOUGH := 'import sys; sys.exit(sys.version_info < (3, 14))'
# An environment keeps the Python that first made it, so one that is too old, or gone, has to be cleared.
CLEAR = $(shell [ ! -f $(VENV)/pyvenv.cfg ] || $(BIN)/python -c $(NEW_ENOUGH) 2>/dev/null || echo --clear)

# Tests and benchmarks start hundreds of processes, which should not each compile the source.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo live test test-all quick lint bench

demo: $(VENV)/.product
	$(BIN)/relaymarket demo examples/stale-price.toml --out $(RUN)
	@$(BIN)/relaymarket report $(RUN)

live: $(VENV)/.live
	$(BIN)/relaymarket demo --live

test: $(VENV)/.test
	$(BIN)/pytest -n 3 --dist worksteal -m "not long"

test-all: test
	$(BIN)/pytest -n 3 --dist worksteal -m long

quick: $(VENV)/.test
	$(BIN)/pytest -n 3 --dist worksteal -m "not slow and not long"

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.test
	$(BIN)/python -m benchmarks

$(VENV)/.product: pyproject.toml
	@$(PYTHON) -c $(NEW_ENOUGH) || { echo "Python 3.14 or newer is needed. Name one, as in: make demo PYTHON=python3.14" >&2; exit 2; }
	$(PYTHON) -m venv $(CLEAR) $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.live: $(VENV)/.product
	$(BIN)/python -m pip install --quiet --editable ".[live]"
	@touch $@

$(VENV)/.test: $(VENV)/.product
	$(BIN)/python -m pip install --quiet --editable ".[test,testbed,cluster,learning,live,radio]"
	@touch $@

$(VENV)/.lint: $(VENV)/.test
	$(BIN)/python -m pip install --quiet --editable ".[lint]"
	@touch $@
