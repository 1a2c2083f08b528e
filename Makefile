# Every target sets up what it needs in .venv. Only Python 3.11 or later and make are required.
PYTHON ?= python3
BIN := .venv/bin
INSTALL ?= $(BIN)/pip install -q --no-compile
PLUGINS := plugins/fixed-rule plugins/power-grid-model
TESTS := pytest -q -n auto --maxprocesses 4 --dist loadfile
PROJECTS := pyproject.toml $(wildcard plugins/*/pyproject.toml)

.PHONY: demo test test-all test-lowest lint docs bench

demo: .venv/.demo
	$(BIN)/toustorage demo --out demo-output

test test-lowest: export XLA_FLAGS ?= --xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false \
	--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1
test: .venv/.test
	$(BIN)/$(TESTS) -m "not slow"

test-all: .venv/.test
	$(BIN)/$(TESTS)

# Every dependency that we name, at the lowest version that we allow.
test-lowest: .venv/.test
	$(BIN)/pip install -q uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install -q --python .venv-lowest --resolution lowest-direct -e ".[test]" \
		$(addprefix -e ,$(PLUGINS) plugins/dask)
	$(BIN)/uv pip install -q --python .venv-lowest --no-deps -e plugins/simbench
	.venv-lowest/bin/$(TESTS) -m "not slow"

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

lint: .venv/.test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --strict

bench: .venv/.bench
	for name in reading speed savings planning solar tariffs feeder scale; do $(BIN)/python benchmarks/$$name.py || exit; done

.venv/.demo: $(PROJECTS)
	$(PYTHON) -m venv .venv
	$(INSTALL) -e . $(addprefix -e ,$(PLUGINS))
	touch $@

# The SimBench plugin comes without SimBench itself, which is 381 MB.
.venv/.test: .venv/.demo
	$(INSTALL) -e ".[test]" -e plugins/dask
	$(INSTALL) --no-deps -e plugins/simbench
	touch $@

.venv/.bench: .venv/.demo
	$(INSTALL) -e ".[bench]"
	touch $@

.venv/.docs: .venv/.demo
	$(INSTALL) -e ".[docs]"
	touch $@
