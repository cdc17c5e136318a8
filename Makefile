# Every target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet -c constraints.txt -e

.PHONY: demo test test-slow test-gpu install

demo: $(VENV)/.demo
	$(BIN)/python scripts/demo.py

install: $(VENV)/.dev

test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 -m "slow and not downloads"
	GIR_TEST_DOWNLOADS=1 $(BIN)/pytest -m downloads

test-gpu: $(VENV)/.dev
	$(BIN)/pytest -s -m gpu

$(VENV)/.torch:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	sh scripts/install_torch.sh $(BIN)/python
	touch $@

# With no judge, the verdict would rest on the spectrum, which misleads for Mimi.
$(VENV)/.demo: $(VENV)/.torch setup.py constraints.txt
	$(INSTALL) '.[distillmos]' matplotlib
	touch $@

$(VENV)/.dev: $(VENV)/.torch setup.py constraints.txt scripts/peers.txt
	$(INSTALL) '.[dev]'
	$(BIN)/python scripts/install_peers.py
	touch $@

include scripts/weights.mk
