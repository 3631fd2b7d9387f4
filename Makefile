# Every target makes the environment that it needs in $(VENV). docs/development.md describes them.

PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?=

BIN = $(abspath $(VENV))/bin
RUN = PATH="$(BIN):$$PATH"
PIP_INSTALL = "$(BIN)/python" -m pip install --prefer-binary --quiet --disable-pip-version-check $(if $(PINS),--constraint $(PINS))
PYTEST = $(RUN) pytest -ra $(PYTEST_ARGS)

.PHONY: demo test lint test-slurm test-container test-install test-oldest descriptor pins clean

demo: $(VENV)/.has-package
	$(RUN) sparsefod demo demo

test: $(VENV)/.has-test
	$(RUN) OMP_NUM_THREADS=1 pytest -ra --numprocesses auto --maxprocesses 4 --dist loadfile $(PYTEST_ARGS)

lint: $(VENV)/.has-lint
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

test-slurm: $(VENV)/.has-test
	$(PYTEST) -m cluster tests/deployment

test-container: $(VENV)/.has-test
	$(PYTEST) -m container tests/deployment

test-install: $(VENV)/.has-test
	$(PYTEST) -m installation tests/deployment

# The tests, with each dependency at the lower bound that setup.cfg gives it.
test-oldest:
	mkdir -p build
	sed -n 's/^ *\([A-Za-z0-9_-]*\)>=/\1==/p' setup.cfg > build/oldest.txt
	NUMBA_CACHE_DIR="$(CURDIR)/build/oldest-kernels" $(MAKE) test VENV=build/oldest PINS=build/oldest.txt

descriptor: $(VENV)/.has-test
	$(RUN) python container/descriptor.py container/bids-sparsefod.json
	$(RUN) bosh validate container/bids-sparsefod.json

# The newest versions that setup.cfg allows. Run it with the image's Python, which is 3.11 on Linux.
pins:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/python -m pip install --prefer-binary --quiet --editable .
	echo "# Written by \`make pins\`: the versions in the image and in CI." > container/requirements.txt
	build/pins/bin/python -m pip freeze --exclude bids-sparsefod >> container/requirements.txt
	rm -r build/pins

clean:
	rm -rf .venv build demo dist *.egg-info .mypy_cache .pytest_cache .ruff_cache
	find bids_sparsefod -name __pycache__ -prune -exec rm -r {} +

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv "$(VENV)" || { rm -f "$@"; exit 1; }

$(VENV)/.has-package: setup.cfg $(PINS) | $(VENV)/pyvenv.cfg
	@echo "Installing into $(VENV), which takes a minute or two."
	$(PIP_INSTALL) --editable .
	touch "$@"

$(VENV)/.has-test $(VENV)/.has-lint: $(VENV)/.has-%: $(VENV)/.has-package
	$(PIP_INSTALL) --editable ".[$*]"
	touch "$@"
