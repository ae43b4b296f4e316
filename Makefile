PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint chaos

demo: .venv/product
	$(BIN)/vos demo

test: .venv/dev
	$(BIN)/pytest -n 3

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict vos_stream

chaos: .venv/dev
	$(BIN)/pytest -m chaos -s

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/product: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/product
