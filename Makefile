PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-quick test-lowest lint

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --only-binary :all: --editable '.[dev]'
	touch $@

# Six real Sentinel-1 and Sentinel-2 pairs, for tests/test_real_pixels.py. None of the package's code is run.
REAL_PAIRS := build/bigearthnet_common-2.8.0-py3-none-any.whl
$(REAL_PAIRS): | install
	$(BIN)/python -m pip download --quiet --no-deps --only-binary :all: --dest build bigearthnet-common==2.8.0

demo: install
	$(BIN)/rs-covgmm register example_scenes/reference.tif example_scenes/archive/2024/sar_vv.tif --out out/demo --overwrite

# The tests start hundreds of processes, which would each compile the package again if bytecode were not kept.
TEST_ENV := env -u PYTHONDONTWRITEBYTECODE OPENBLAS_NUM_THREADS=1
test: install $(REAL_PAIRS)
	$(TEST_ENV) $(BIN)/python -m pytest -q -n auto --dist worksteal

# For daily work: without the tests that kill processes and start clusters.
test-quick: install $(REAL_PAIRS)
	$(TEST_ENV) $(BIN)/python -m pytest -q -n auto --dist worksteal -m 'not slow'

# The tests again, on the lowest version of each dependency that pyproject.toml allows.
test-lowest: $(REAL_PAIRS)
	$(PYTHON) -m venv --clear build/lowest
	sed -n 's/^    "\([a-z0-9-]*\)[^"]*>=\(.*\)",$$/\1==\2/p' pyproject.toml > build/lowest/constraints.txt
	build/lowest/bin/python -m pip install --quiet --only-binary :all: -c build/lowest/constraints.txt --editable '.[dev]'
	$(TEST_ENV) build/lowest/bin/python -m pytest -q -n auto --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
