BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist worksteal

.PHONY: demo quick test lint bench rival install

demo: install
	$(BIN)/mpirun -n 2 $(BIN)/python demos/formulation_1.py

quick: install
	$(PYTEST) -m "not slow"

test: install
	$(PYTEST)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint docker/Dockerfile

bench: install
	$(BIN)/python -m benchmarks $(PARTS)

# With --no-deps, pip cannot bring another DOLFINx.
rival: install
	$(BIN)/python -m pip install --quiet "pyadjoint-ad>=2026.9"
	$(BIN)/python -m pip install --quiet --no-deps dolfinx-adjoint==0.4.0 fenicsx-compat==0.4.0

install: .venv/installed

.venv/installed: environment.yml pyproject.toml setup.py scripts/install.sh scripts/environment.py
	sh scripts/install.sh
	touch $@
