PYTHON ?= python3
GPU_COMPILER = $(if $(filter Linux,$(shell uname)),.venv/cuda)

.PHONY: figures test test-slow test-full lint docs benchmark

figures: .venv/installed
	.venv/bin/omamrc figures --out figures

test: .venv/installed
	.venv/bin/python -m pytest -q -n 2

test-slow: .venv/installed $(GPU_COMPILER)
	.venv/bin/python -m pytest -q -n 2 -m "slow and not exhaustive"

test-full: .venv/installed $(GPU_COMPILER)
	.venv/bin/python -m pytest -q -n 2 -m ""

lint: .venv/installed
	.venv/bin/python -m pip install -q --no-compile -e ".[lint]"
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: .venv/installed
	.venv/bin/python -m pip install -q --no-compile -e ".[docs]"
	.venv/bin/sphinx-build -q --fresh-env --fail-on-warning --conf-dir docs . build/site
	cp build/site/README.html build/site/index.html
	@echo "Open build/site/index.html in a browser."

benchmark: .venv/installed
	.venv/bin/python benchmarks/against_c.py

# pip would compile the bytecode on one core, and that of the libraries' own tests too.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install -q --no-compile -e ".[test]"
	-.venv/bin/python -m compileall -qq -j 0 -x /tests/ .venv/lib omamrc_jax
	touch $@

# XLA's GPU compiler. It is kept apart, or JAX would complain of the missing driver.
.venv/cuda: .venv/installed
	rm -rf $@
	version=$$(.venv/bin/python -c "import jaxlib; print(jaxlib.__version__)") && \
	.venv/bin/python -m pip install -q --no-deps --target $@ \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
