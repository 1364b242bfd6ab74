PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long test-quick test-image test-arm ros lint licences hooks setup lock

demo: setup
	$(BIN)/loopline demo --force --output out/demo

test: setup $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not long"

test-long: setup $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m long

test-quick: setup $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow and not long"

# These two are not part of CI. They need root and some Debian packages, and name those that are missing.
test-image: $(VENV)/.dev
	$(BIN)/pytest --capture=no --verbose tests/platforms/test_image.py

test-arm: $(VENV)/.dev
	$(BIN)/pytest --capture=no --verbose tests/platforms/test_arm.py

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
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
		echo 'Loopline needs Python 3.11 or later. To add one beside the one that the system uses:'; \
		echo '  python3 -m pip install --user uv && python3 -m uv python install 3.11'; \
		echo '  export PYTHON=$$(python3 -m uv python find 3.11)'; \
		exit 1; } >&2
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	@touch $@

$(VENV)/.dev: $(VENV)/.product requirements-dev.txt
	$(BIN)/pip install --quiet --constraint constraints.txt --requirement requirements-dev.txt
	@touch $@

# After changing a dependency: install it, then pin what is installed.
lock:
	$(BIN)/pip list --format=freeze --exclude loopline --exclude pip --exclude setuptools > constraints.txt
