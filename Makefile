# `make demo` and `make test` set up all that they need in .venv.
PYTHON ?= python3
BIN := .venv/bin
SOURCES := $(shell find estimator adapters service -type f -not -path '*/__pycache__/*')
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check \
	--config-settings editable_mode=strict --editable

.PHONY: demo test test-all test-lowest lint bench clean

demo: .venv/installed
	$(BIN)/queuetune demo

# About 4 minutes. It leaves out the tests that need a system program, and the slow ones.
test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 -m "not (system or slow)" $(ARGS)

# About 25 minutes. The tests in real time mostly wait, so there are more workers than cores.
test-all: .venv/installed-dev
	$(BIN)/pytest --numprocesses 3 $(ARGS)

# The tests on the lowest versions that the two pyproject.toml allow, in an environment of their own.
test-lowest: LOW := .venv/lowest
test-lowest: | $(BIN)/pip
	$(PYTHON) -m venv $(LOW)
	$(LOW)/bin/python tests/lowest.py pyproject.toml > $(LOW)/service.txt
	$(LOW)/bin/python tests/lowest.py adapters/client/pyproject.toml > $(LOW)/client.txt
	$(LOW)/bin/pip install --quiet --constraint $(LOW)/service.txt '.[test]'
	$(LOW)/bin/pip install --quiet --upgrade --no-warn-conflicts --target $(LOW)/client -r $(LOW)/client.txt
	PYTHONPATH=$(LOW)/client $(LOW)/bin/pytest tests/adapters/client/test_client.py -k 'not (threads or fork or embedded)'
	$(LOW)/bin/pytest --numprocesses 2 $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd .venv && bin/lint-imports ../pyproject.toml
	cd .venv && bin/mypy --config-file ../pyproject.toml \
		-p queuetune.estimator -p queuetune.adapters -p queuetune.service

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv build *.egg-info

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "queuetune needs Python 3.11 or later: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv .venv

# A strict editable install links each file, so a new file needs it again. It also clears numba's
# cache, which does not notice a change to a function that a cached one calls.
.venv/installed: pyproject.toml $(SOURCES) | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/installed-dev: pyproject.toml $(SOURCES) | $(BIN)/pip
	$(INSTALL) '.[dev]'
	touch .venv/installed $@
