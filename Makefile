PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long test-quick ros lint licences hooks setup lock

demo: setup
	$(BIN)/loopline demo --force --output out/demo

test: setup $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not long"

test-long: setup $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m long

test-quick: setup $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow and not long"

# Real ROS 2 nodes for tests/ros, which skips without them. Each distribution has an environment of its own.
ros: $(VENV)/ros/jazzy/.installed $(VENV)/ros/kilted/.installed

$(VENV)/ros/%/.installed: tests/ros/distributions/%.txt | $(VENV)/.product
	$(PYTHON) -m venv --clear --without-pip $(@D)
	$(BIN)/pip --python $(@D)/bin/python install --quiet --no-deps --no-compile --requirement $<
	@touch $@

lint: $(VENV)/.dev licences
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

licences: $(VENV)/.dev
	$(BIN)/python .ci/licences.py

hooks: $(VENV)/.dev
	$(BIN)/pre-commit install

setup: $(VENV)/.product
	@echo "Compiling the kernels; only the first time takes a while."
	@$(BIN)/loopline compile

$(VENV)/.product: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Loopline needs Python 3.11 or later")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	@touch $@

$(VENV)/.dev: $(VENV)/.product requirements-dev.txt
	$(BIN)/pip install --quiet --constraint constraints.txt --requirement requirements-dev.txt
	@touch $@

# After changing a dependency: install it, then pin what is installed.
lock:
	$(BIN)/pip list --format=freeze --exclude loopline --exclude pip --exclude setuptools > constraints.txt
