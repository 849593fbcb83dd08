# Each target first sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs examples benchmarks clean

demo: $(VENV)/.has-package
	$(BIN)/markovbn analyze cell_cycle --q 0.01

test: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

examples: $(VENV)/.has-package
	mkdir -p build/examples
	cd build/examples && for script in ../../examples/*.py; do \
		echo "== $$script" && MPLBACKEND=Agg "$(abspath $(BIN))/python" "$$script" || exit 1; done

benchmarks: $(VENV)/.has-peers
	$(BIN)/python -m benchmarks --write

clean:
	rm -rf $(VENV) build site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
