PYTHON ?= python3

.PHONY: figures test lint benchmark

figures: .venv/installed
	.venv/bin/omamrc figures --out figures

test: .venv/installed
	.venv/bin/python -m pytest -q -n 2

lint: .venv/installed
	.venv/bin/python -m pip install -q -e ".[lint]"
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

benchmark: .venv/installed
	.venv/bin/python benchmarks/against_c.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install -q -e ".[test]"
	touch $@
