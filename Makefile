# Every target sets up what it needs in .venv. Only Python 3.11 or later and make are required.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/pip install -q --no-compile
PLUGINS := plugins/fixed-rule plugins/power-grid-model
TESTS := pytest -q -n auto --maxprocesses 4 --dist worksteal
PROJECTS := pyproject.toml $(wildcard plugins/*/pyproject.toml)

.PHONY: demo test test-slow test-all test-lowest lint docs bench

demo: $(VENV)/.demo
	$(BIN)/toustorage demo --out demo-output

# The quick tests spend far longer in compiling than in running. XLA aborts on a flag that it does
# not know, so only those that every supported JAX has may stand here.
test test-lowest: export XLA_FLAGS ?= --xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true
test: $(VENV)/.test
	$(BIN)/$(TESTS) -m "not slow"

# These two compile as users do.
test-slow: $(VENV)/.simbench
	$(BIN)/$(TESTS) -m slow

test-all: $(VENV)/.simbench
	$(BIN)/$(TESTS)

# Every dependency that we name, at the lowest version that we allow.
test-lowest: $(VENV)/.test
	$(BIN)/pip install -q uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install -q --python .venv-lowest --resolution lowest-direct -e ".[test]" \
		$(addprefix -e ,$(PLUGINS) plugins/dask)
	$(BIN)/uv pip install -q --python .venv-lowest --no-deps -e plugins/simbench
	.venv-lowest/bin/$(TESTS) -m "not slow"

docs: $(VENV)/.docs
	$(BIN)/python docs/pages.py
	$(BIN)/zensical build --clean --strict

lint: $(VENV)/.test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --strict

bench: $(VENV)/.bench
	for name in reading speed savings planning solar tariffs programmes feeder scale gpu; do $(BIN)/python benchmarks/$$name.py || exit; done

$(VENV)/.demo: $(PROJECTS)
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e . $(addprefix -e ,$(PLUGINS))
	touch $@

# The SimBench plugin comes without SimBench itself, which is 381 MB.
$(VENV)/.test: $(VENV)/.demo
	$(INSTALL) -e ".[test]" -e plugins/dask
	$(INSTALL) --no-deps -e plugins/simbench
	touch $@

$(VENV)/.simbench: $(VENV)/.test
	$(INSTALL) -e plugins/simbench
	touch $@

$(VENV)/.bench: $(VENV)/.demo
	$(INSTALL) -e ".[bench]"
	touch $@

$(VENV)/.docs: $(VENV)/.demo
	$(INSTALL) -e ".[docs]"
	touch $@
