# Every target sets up what it needs in .venv. Only Python 3.11 or later and make are required.
PYTHON ?= python3
BIN := .venv/bin
PLUGINS := plugins/fixed-rule plugins/power-grid-model
PROJECTS := pyproject.toml $(wildcard plugins/*/pyproject.toml)

.PHONY: demo test test-all lint bench

demo: .venv/.demo
	$(BIN)/toustorage demo --out demo-output

test: export XLA_FLAGS ?= --xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false \
	--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1
test: .venv/.test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile -m "not slow"

test-all: .venv/.test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: .venv/.test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --strict

bench: .venv/.bench
	for name in reading speed savings planning solar tariffs feeder scale; do $(BIN)/python benchmarks/$$name.py || exit; done

.venv/.demo: $(PROJECTS)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile -e . $(addprefix -e ,$(PLUGINS))
	touch $@

# The SimBench plugin comes without SimBench itself, which is 381 MB.
.venv/.test: .venv/.demo
	$(BIN)/pip install -q --no-compile -e ".[test]" -e plugins/dask
	$(BIN)/pip install -q --no-compile --no-deps -e plugins/simbench
	touch $@

.venv/.bench: .venv/.demo
	$(BIN)/pip install -q --no-compile -e ".[bench]"
	touch $@
