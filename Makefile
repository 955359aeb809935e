# Each target makes the virtual environment that it needs.
PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
BIN := .venv/bin
# CuPy lives apart, so that the other targets see the machine as a user without it does.
KERNEL_BIN := .venv-kernels/bin
SOURCES := pyproject.toml setup.py wheels/recipe.py gpu_hoc/books/formats/plain.cpp gpu_hoc/scheme/declarations.py $(wildcard kernels/*.* kernels/*/*.*)

.PHONY: run test test-oldest lint check-kernels check-gpu check-install wheels check-wheels bench clean

run: .venv/base.done
	$(BIN)/gpu-hoc sweep

test: .venv/test.done
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

# The same tests on the oldest Python, and the lowest version of every dependency, that the package claims.
test-oldest: .venv-oldest/done
	.venv-oldest/bin/python -c "import sys; assert sys.version_info[:2] == (3, 10), sys.version"
	OPENBLAS_NUM_THREADS=1 .venv-oldest/bin/pytest -q -n 2 --dist loadfile

lint: .venv/lint.done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

check-kernels: .venv-kernels/done
	OPENBLAS_NUM_THREADS=1 $(KERNEL_BIN)/pytest -q -n 2 -m kernels --cov=gpu_hoc/backends --cov-report=
	$(KERNEL_BIN)/coverage report --include=gpu_hoc/backends/cupy_backend.py --show-missing --fail-under=100

check-gpu:
	PYTHON=$(PYTHON) bash tests/check_gpu.sh

check-install:
	PYTHON=$(PYTHON) bash tests/check_install.sh

wheels: .venv/wheels.done
	$(BIN)/python wheels/cross.py $(PLATFORMS)

# Needs Debian's wine, qemu-user and libc6-arm64-cross.
check-wheels: wheels
	$(BIN)/python wheels/check.py

bench: .venv/bench.done
	$(BIN)/python bench/run.py $(PARTS)

clean:
	rm -rf .venv .venv-* build dist *.egg-info gpu_hoc/*/*.so gpu_hoc/*/*/*.so

$(BIN)/python $(KERNEL_BIN)/python:
	$(PYTHON) -m venv $(@:/bin/python=)

.venv/base.done: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	touch $@

.venv/%.done: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install --quiet -e ".[$*]"
	touch $@ .venv/base.done

.venv-kernels/done: $(SOURCES) | $(KERNEL_BIN)/python
	$(KERNEL_BIN)/pip install --quiet -e ".[kernel-checks]"
	touch $@

.venv-oldest/done: $(SOURCES)
	$(OLDEST_PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^dask/p' pyproject.toml | grep -oE '[a-z-]+>=[0-9.]+' | sed 's/>=/==/' > .venv-oldest/lowest.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/lowest.txt -e ".[test]"
	touch $@
