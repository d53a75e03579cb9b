# Every target sets up its own environment. Another interpreter: make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= dev
BIN := $(VENV)/bin
READY := $(VENV)/.installed-$(EXTRAS)

.PHONY: install demo paper accelerator test lint docs gallery

install: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$(EXTRAS)]"
	touch $@

demo: $(READY)
	$(BIN)/python experiments/paper.py configs/demo.toml

paper: $(READY)
	$(BIN)/python experiments/paper.py configs/paper_gaussian.toml
	$(BIN)/python experiments/paper.py configs/paper_exponential.toml
	$(BIN)/python experiments/paper.py configs/paper_tuned.toml

# For a card, first run: make install EXTRAS=cuda12
accelerator: $(READY)
	$(BIN)/python experiments/accelerator.py

# The site's build and many tests each start a process that imports JAX. Without bytecode, each
# would compile its source again.
docs test: export PYTHONDONTWRITEBYTECODE =
test: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup --no-loadscope-reorder

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs results/site
	@echo "Open results/site/index.html"

# Runs the examples, and replaces the figures and printouts that the site shows.
EXAMPLES ?= $(filter-out cart,$(basename $(notdir $(wildcard docs/examples/*.py))))
gallery: $(READY)
	mkdir -p results/gallery
	set -e; cd results/gallery; for name in $(EXAMPLES); do \
	    $(abspath $(BIN))/python ../../docs/examples/$$name.py > $$name.txt; \
	    mv $$name.txt $$name.png ../../docs/examples/output; \
	done
