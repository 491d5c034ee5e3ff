PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
BENCH ?= all

.PHONY: demo test quick lint bench

demo: $(VENV)/.demo
	$(BIN)/loglin demo --out out/demo

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadgroup

# The tests that need no JVM, browser or R, less the slowest.
quick: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 -m "not (spark or browser or r or slow)"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.dev $(VENV)/.bench
	$(BIN)/python -m benchmarks $(BENCH)

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra that is installed.
$(VENV)/.%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
