# Each target first sets up all that it needs; see docs/install.md.
#   make setup    only that
#   make demo     run the demo campaign into results/demo
#   make lint     check style and types
#   make check    style, and the quick tests of the solver and tables; for use between edits
#   make test     lint, then run the tests (PYTEST_ARGS='-m "not slow"' picks some)
#   make verify   run the verification at full size, and list what it measures
#   make test-conda    build environment.yml with conda or micromamba, and sweep in it
#   make dist     build the source archive and the wheel into dist/
#   make clean    remove the environment and what was built; results stay

BIN := .venv/bin
# One worker more than there are cores, because the tests on SLURM mostly wait.
WORKERS ?= $(shell cores=$$(nproc); echo $$((cores < 8 ? cores + 1 : 8)))
# tests/conftest.py groups the tests and orders them.
PYTEST = $(BIN)/pytest -n $(WORKERS) --dist loadgroup --no-loadscope-reorder
QUICK_TESTS := tests/core/numerics tests/core/physics tests/sweep/analysis tests/sweep/presentation/tables

.PHONY: setup setup-test demo lint check test verify test-conda dist clean
.NOTPARALLEL:

setup:
	@bash workflows/setup/environment.sh

setup-test:
	@bash workflows/setup/environment.sh test

demo: setup
	$(BIN)/spreadlayer sweep workflows/campaigns/demo.yaml

lint: setup-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/snakefmt --check Snakefile workflows
	$(BIN)/snakemake --lint

check: setup-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(PYTEST) -q -m "not slow" $(QUICK_TESTS)

test: lint
	$(PYTEST) --durations=25 $(PYTEST_ARGS)

verify: setup-test
	SPREADLAYER_FULL_SIZE=1 $(BIN)/pytest -v tests/core/verification

test-conda:
	@bash workflows/setup/test-conda.sh

dist: setup-test
	$(BIN)/python -m build

clean:
	rm -rf .venv build dist *.egg-info core/*.so .mypy_cache .pytest_cache .ruff_cache
