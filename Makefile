# Every target sets up what it needs in .venv. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv/oldest
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-spark test-oldest lint bench broker soak

demo: .venv/with-base
	@$(BIN)/streamhsmm demo

# Without a broker: make test MARKS="not kafka and not spark"
test: .venv/with-test
	$(BIN)/python $(PYTEST) $(if $(MARKS),-m '$(MARKS)')

test-spark: .venv/with-test .venv/with-spark
	$(BIN)/pytest -q -m spark tests

# Every test, Spark's too, with each dependency at its floor. Those have wheels for Python 3.11.
test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/python $(PYTEST)
	$(OLDEST)/bin/python -m pytest -q -m spark tests

lint: .venv/with-test .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# One benchmark alone: make bench ONLY=filter. On real series too: make bench DATA=folder.
bench: .venv/with-test .venv/with-bench .venv/claspy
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

# It asks for an older numba, numpy and pandas, but its streaming part runs on ours.
.venv/claspy: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps claspy
	@touch $@

$(OLDEST)/installed: pyproject.toml tests/floors.py
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info[:2] != (3, 11) and "test-oldest needs Python 3.11: set PYTHON")'
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python tests/floors.py >$(OLDEST)/floors.txt
	$(OLDEST)/bin/python -m pip install --quiet --requirement $(OLDEST)/floors.txt --editable '.[test]'
	@touch $@
