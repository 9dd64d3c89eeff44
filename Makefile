PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
PYTEST := $(BIN)/python -m pytest --numprocesses 3 --dist worksteal

.PHONY: demo test quick lint

demo: .venv/demo-installed
	$(BIN)/dia demo

test: .venv/dev-installed .venv/node-installed
	$(PYTEST)

quick: .venv/dev-installed
	$(PYTEST) -m 'not slow'

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict dia_agent adapters migrations

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/demo-installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes a few minutes."
	$(INSTALL) '.[broker]'
	@touch $@

.venv/dev-installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes a few minutes."
	$(INSTALL) '.[dev]'
	@touch $@ .venv/demo-installed

# Without npm, the test of the Node.js example is skipped.
.venv/node-installed: examples/node/package.json | $(BIN)/python
	@if command -v npm >/dev/null; then \
		mkdir -p .venv/node && cp $< .venv/node/ && \
		npm install --silent --no-audit --no-fund --no-package-lock --prefix .venv/node && touch $@; \
	fi
