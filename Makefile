# h5py and PyKrige have no wheels for Python 3.15 yet, so .python-version names the release before it.
PYTHON ?= python$(shell cat .python-version)
VENV ?= .venv
BIN := $(VENV)/bin
PEERS := .venv-benchmarks
LOWEST := .venv-lowest

# uv installs several times faster; pip takes over where only pip is set up to reach an index.
install = $(PYTHON) -m venv $(1) && $(1)/bin/pip install --quiet --disable-pip-version-check uv \
	&& { $(1)/bin/uv pip install --quiet --compile-bytecode --python $(1)/bin/python $(2) || $(1)/bin/pip install $(2); }

.PHONY: demo test test-quick test-lowest lint docs examples options benchmark

demo: $(VENV)/.installed
	$(BIN)/cyclogrid demo --out demo

# The tests' processes already fill the cores, so more threads for linear algebra would only compete.
test test-quick test-lowest: export OMP_NUM_THREADS := 1

test: lint
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

test-quick: $(VENV)/.installed-for-tests
	$(BIN)/pytest -m quick --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.installed-for-tests
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# The oldest versions that pyproject.toml allows of the package's own dependencies.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST) && $(LOWEST)/bin/pip install --quiet --disable-pip-version-check uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable .
	$(LOWEST)/bin/uv pip freeze --python $(LOWEST) --exclude-editable > $(LOWEST)/versions.txt
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/versions.txt --editable ".[test]"
	$(LOWEST)/bin/pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(TESTS)

docs: $(VENV)/.installed-for-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Stores anew what the manual's examples and the notebooks print and draw: all, or those in PAGES.
examples: $(VENV)/.installed-for-tests
	$(BIN)/python -m docs.scripts.refresh $(PAGES)

options: $(VENV)/.installed
	$(BIN)/python -c "from cyclogrid.cli.options import manual_page; print(manual_page())" > docs/options.md

# The peers have their own environment, because statsforecast holds pandas below version 3.
benchmark: $(PEERS)/.installed
	$(PEERS)/bin/python -m benchmarks $(CASES)

$(VENV)/.installed: pyproject.toml
	$(call install,$(VENV),--editable .)
	touch $@

$(VENV)/.installed-for-docs: pyproject.toml
	$(call install,$(VENV),--editable ".[docs]")
	touch $@

$(VENV)/.installed-for-tests: pyproject.toml
	$(call install,$(VENV),--editable ".[test]")
	touch $@

$(PEERS)/.installed: pyproject.toml benchmarks/requirements.txt
	$(call install,$(PEERS),--editable . -r benchmarks/requirements.txt)
	touch $@
