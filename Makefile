# .venv has the newest JAX. gymnax needs an older one, so its tests run in .venv-gymnax.
# Each keeps the Python that it was made with, and is made anew if another version is named.
PYTHON ?= $(firstword $(wildcard .venv/bin/python) python3)
GYMNAX_PYTHON ?= $(firstword $(wildcard .venv-gymnax/bin/python) $(PYTHON))

BIN := .venv/bin
GYMNAX_BIN := .venv-gymnax/bin
version = $(shell $(1) -c 'import sysconfig; print(sysconfig.get_python_version())')
VENV := $(BIN)/python$(call version,$(PYTHON))
GYMNAX_VENV := $(GYMNAX_BIN)/python$(call version,$(GYMNAX_PYTHON))
# Files that mark a finished install.
RUNTIME := .venv/.runtime-$(notdir $(VENV))
DEV := .venv/.dev-$(notdir $(VENV))
GYMNAX := .venv-gymnax/.test-$(notdir $(GYMNAX_VENV))

# Python compiles and keeps the few modules that get imported: quicker than pip compiling them all.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := pip install --quiet --no-compile --editable
PYTEST := pytest -n 2 --dist loadfile
# What leans most on one version of JAX.
CORE := $(addprefix tests/,tuned running/test_programs.py learners/test_contract.py)

.PHONY: reproduce test test-dear test-older-jax test-slow lint benchmark

reproduce: $(RUNTIME)
	$(BIN)/jtdnet reproduce --out results

test:
	$(MAKE) --no-print-directory --jobs 2 $(DEV) $(GYMNAX)
	$(BIN)/$(PYTEST) -m 'not slow and not gymnax'
	$(GYMNAX_BIN)/$(PYTEST) -m 'not slow and gymnax'

test-dear: $(DEV)
	$(BIN)/pytest -n 2 -m 'dear and not gymnax'

test-older-jax: $(GYMNAX)
	$(GYMNAX_BIN)/$(PYTEST) -m 'not slow or (dear and gymnax)' $(CORE) \
		tests/test_docs.py::test_examples_that_need_the_gymnax_environment

test-slow: $(DEV)
	$(BIN)/pytest -n 2 -m slow

lint: $(DEV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(RUNTIME)
	$(BIN)/python benchmarks/main_job.py

$(VENV):
	$(PYTHON) -m venv --clear .venv || { rm -rf .venv; false; }

$(GYMNAX_VENV):
	$(GYMNAX_PYTHON) -m venv --clear .venv-gymnax || { rm -rf .venv-gymnax; false; }

$(RUNTIME): pyproject.toml | $(VENV)
	$(BIN)/$(INSTALL) .
	touch $@

$(DEV): pyproject.toml | $(VENV)
	$(BIN)/$(INSTALL) '.[dev]'
	touch $@ $(RUNTIME)

# Without the import, a gymnax that does not load would only skip its tests.
$(GYMNAX): pyproject.toml | $(GYMNAX_VENV)
	$(GYMNAX_BIN)/$(INSTALL) '.[gymnax,neighbours,test]'
	$(GYMNAX_BIN)/python -c 'import gymnax'
	touch $@
