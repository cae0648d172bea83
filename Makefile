PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all compiled lint docs examples notebooks

demo: $(VENV)/.installed
	$(BIN)/l0dist demo

# Idle threads of BLAS and of BART spin, on cores that other tests need.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

test: compiled
	$(PYTEST) -m "not slow"

test-all: compiled
	$(PYTEST)

# Bytecode and kernels, which each of those processes might otherwise compile for itself.
compiled: $(VENV)/.installed-for-tests
	$(BIN)/python -m compileall -q l0dist
	$(BIN)/python -m tests.compile_kernels

lint: $(VENV)/.installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning, such as a broken link, fails the build.
docs: $(VENV)/.installed-for-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs site

examples: $(VENV)/.installed-for-tests
	$(BIN)/python docs/run_examples.py

notebooks: $(VENV)/.installed-for-tests
	$(BIN)/python notebooks/execute.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-for-tests: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[test,lint]"
	@# pip would compile on one core, and the libraries' own tests too.
	-$(BIN)/python -m compileall -qq -j 0 -x '/tests/' $(VENV)/lib
	touch $@ $(VENV)/.installed

$(VENV)/.installed-for-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.installed
