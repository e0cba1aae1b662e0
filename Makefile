BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

.PHONY: demo test lint bench install

demo: install
	$(BIN)/mpirun -n 2 $(BIN)/python demos/formulation_1.py

test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint docker/Dockerfile

bench: install
	$(BIN)/python -m benchmarks $(PARTS)

install: .venv/installed

.venv/installed: pyproject.toml requirements.txt scripts/install.sh
	sh scripts/install.sh
	touch $@
