PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= build/oldest

.PHONY: demo test test-oldest lint docs pictures failure-check deploy-check

demo: $(VENV)/.demo
	$(BIN)/dorkdask run examples/fisher_kpp/run.toml --workers 2 -o demo.zarr --overwrite
	$(BIN)/dorkdask plot demo.zarr -o demo.png
	@echo "The figure is demo.png"

# Compiled first, because many tests start a Python that may not be allowed to keep its bytecode.
# With worksteal a file mostly stays in one process, so that its cluster starts once.
test: $(VENV)/.test
	$(BIN)/python -m compileall -q dorkdask
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

# The same tests with the lowest version of each dependency that pyproject.toml allows.
test-oldest: $(VENV)/.oldest
	$(BIN)/uv venv -q --clear --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip install -q --python $(OLDEST)/bin/python --resolution lowest-direct -e ".[test]"
	$(OLDEST)/bin/python -m compileall -q dorkdask
	$(OLDEST)/bin/python -m pytest -q -n 2 --dist worksteal

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Always from scratch, because a page that has not changed can hold a link that has broken.
docs: $(VENV)/.docs
	rm -rf build/site
	$(BIN)/sphinx-build -q -E -W -c docs -d build/doctrees . build/site
	@echo "The manual is build/site/index.html"

pictures: $(VENV)/.test
	$(BIN)/python docs/pictures.py

failure-check: $(VENV)/.failure
	$(BIN)/python -m pytest -q -rs -m slow tests
	$(BIN)/python benchmarks/network.py

# Needs root and system packages; see deploy/README.md.
deploy-check: $(VENV)/.deploy
	deploy/slurm/single-node.sh $(BIN)/python -m pytest -q deploy/checks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[plot]"
	touch $@

# Installs the extra that the stamp file is named after.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
