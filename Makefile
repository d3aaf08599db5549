# Every target sets up what it needs in .venv. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-spark lint bench broker soak

demo: .venv/with-base
	@$(BIN)/streamhsmm demo

test: .venv/with-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

test-spark: .venv/with-test .venv/with-spark
	$(BIN)/pytest -q -m spark tests

lint: .venv/with-test .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# One benchmark alone: make bench ONLY=filter. On real series too: make bench DATA=folder.
bench: .venv/with-test .venv/with-bench
	$(BIN)/python -m benchmarks $(ONLY) $(if $(DATA),--data '$(DATA)')

broker: .venv/with-base
	@$(BIN)/python -m tests.kafka.broker

soak: .venv/with-test
	$(BIN)/python -m tests.kafka.soak

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "streamhsmm needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	@touch $@
