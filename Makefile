PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock --editable

# Each of the two test processes has one core, and idle threads of linear algebra would spin on the other.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

.PHONY: demo test long-checks coverage lint docs pictures reference lock

demo: $(VENV)/.has-lensscan
	$(BIN)/lensscan scan demo

test: $(VENV)/.has-test
	$(PYTEST)

long-checks: $(VENV)/.has-test
	$(PYTEST) --long-checks

coverage: $(VENV)/.has-test
	$(PYTEST) --cov --cov-report term:skip-covered

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs docs/_build

pictures: $(VENV)/.has-test
	PYTHONPATH=. $(BIN)/python docs/draw_pictures.py

reference: $(VENV)/.has-lensscan
	$(BIN)/python docs/write_commands.py

lock: $(VENV)/.has-dev
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 --no-header --no-annotate \
		--quiet --output-file requirements.lock

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-lensscan: pyproject.toml requirements.lock | $(BIN)/python
	@echo "Installing lensscan into $(VENV). This takes a minute or two."
	$(INSTALL) .
	touch $@

$(VENV)/.has-%: pyproject.toml requirements.lock | $(BIN)/python
	@echo "Installing lensscan[$*] into $(VENV). This takes a minute or two."
	$(INSTALL) ".[$*]"
	touch $@
