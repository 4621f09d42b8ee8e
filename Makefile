PYTHON ?= python3
BIN := .venv/bin

RELEASE := 678a5a1
RELEASED := .venv/released-$(RELEASE)

.PHONY: demo test lint compat bench simulate soak fuzz compiled

demo: .venv/product
	$(BIN)/cachecast demo

test: compiled
	$(BIN)/pytest --numprocesses 2 --dist worksteal

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

compat: compiled $(RELEASED)/installed
	RELEASED=$(CURDIR)/$(RELEASED)/bin/cachecast $(BIN)/pytest --numprocesses 2 tests/promises/across_versions.py

bench: compiled
	$(BIN)/python -m benchmarks

simulate: .venv/tools
	$(BIN)/python -m tests.simulation.world --schedules 10000

soak: .venv/tools
	SOAK_KILLS=300 $(BIN)/pytest tests/cachecast/testbed/test_soak.py

fuzz: .venv/tools
	$(BIN)/pip install --quiet -e '.[fuzz]'
	$(BIN)/python -m tests.fuzz messages -max_total_time=120
	$(BIN)/python -m tests.fuzz popularity -max_total_time=120

# As an install would, so that no process pays for compiling where Python is told not to cache.
compiled: .venv/tools
	$(BIN)/python -m compileall -q cachecast controller protocol transmitter_agent

.venv/product: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e .
	touch $@

.venv/tools: .venv/product
	$(BIN)/pip install --quiet -e '.[dev]'
	touch $@

$(RELEASED)/installed:
	$(PYTHON) -m venv --clear $(RELEASED)
	git archive --prefix=cachecast/ --output=$(RELEASED)/source.tar.gz $(RELEASE)
	$(RELEASED)/bin/pip install --quiet $(RELEASED)/source.tar.gz
	touch $@
