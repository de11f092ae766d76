# Every target works alone on a fresh clone. Choose the interpreter with PYTHON=/path/to/python.
RANKS ?= 2
export PATH := $(CURDIR)/.venv/bin:$(PATH)

.PHONY: setup demo test test-slow lint bench

setup: .venv/ready

.venv/ready: pyproject.toml constraints.txt scripts/setup.sh
	PYTHON="$(PYTHON)" sh scripts/setup.sh
	touch $@

demo: setup
	.venv/bin/mpirun -n $(RANKS) .venv/bin/python demos/elasticity.py

test: setup
	.venv/bin/python -m pytest -q -n 2 --dist worksteal

test-slow: setup
	.venv/bin/python -m pytest -q -n 2 --dist worksteal -m slow

lint: setup
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache --no-logo

.venv/bench-ready: .venv/ready
	PYTHON="$(PYTHON)" EXTRAS=bench sh scripts/setup.sh
	touch $@

bench: .venv/bench-ready
	.venv/bin/python benchmarks/run.py
