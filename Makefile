PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo install test lint docs wheel-check gpu-check

demo: install
	$(BIN)/spimtorch train

install: .venv/installed

test: .venv/installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed-docs
	$(BIN)/mkdocs build
	@echo "open site/index.html"

wheel-check: .venv/installed-lint
	$(BIN)/python .ci/check_wheel.py

# Without a GPU, the tests are skipped and the check covers the CPU.
gpu-check: .venv/installed-test
	$(BIN)/pytest -q -m gpu
	$(BIN)/spimtorch check

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/installed-%: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
