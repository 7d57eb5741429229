PYTHON ?= python3
BIN := .venv/bin
PYTEST_FLAGS ?=

.PHONY: demo test lint docs

demo: .venv/.demo
	$(BIN)/softsl demo

# A file's tests stay on one worker, so that what they share is built once.
test: .venv/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(PYTEST_FLAGS)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.test
	$(BIN)/python -m docs.make_reference

.venv/.demo: setup.py
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0 scikit-image -e '.[lite]'
	touch $@

.venv/.test: .venv/.demo
	$(BIN)/pip install --quiet torch==2.13.0 -e '.[lite,volumes,imagej,hard,cpu,export,test]'
	touch $@
