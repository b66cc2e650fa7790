PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1
# The install leaves bytecode to the first import, so that import must be allowed to keep it.
export PYTHONDONTWRITEBYTECODE :=
PYTEST := $(ONE_THREAD) $(BIN)/pytest --numprocesses auto --maxprocesses 4 \
	--dist loadfile --no-loadscope-reorder -p no:benchmark

.PHONY: demo test test-all bench lint check-install

demo: $(VENV)/.plot
	$(BIN)/fastttkf demo

test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(ARGS)

test-all: $(VENV)/.test $(VENV)/.simulators
	$(PYTEST) $(ARGS)

# make bench VECTORS=avx2 times the kernels, and the baselines, of a narrower processor.
NARROW_avx2 := NUMBA_CPU_NAME=znver3 NUMBA_CPU_FEATURES=-sse4a OPENBLAS_CORETYPE=Haswell
NARROW_sse := NUMBA_CPU_NAME=nehalem NUMBA_CPU_FEATURES= OPENBLAS_CORETYPE=Nehalem

bench: $(VENV)/.test $(VENV)/.simulators
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(NARROW_$(VECTORS)) \
		$(BIN)/pytest bench --benchmark-columns=median,iqr,rounds --benchmark-name=short $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

check-install:
	tools/check_install.sh $(PYTHON)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
