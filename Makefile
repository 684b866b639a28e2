PYTHON ?= python3
BIN := .venv/bin
RUN := runs/demo-$(shell date +%Y%m%d-%H%M%S)

# The install leaves it to Python to compile the libraries on first use. If Python could not keep
# that bytecode, every new process would spend seconds on PyTorch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test lint docs notebooks format benchmarks libraries

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e ".[dev]"
	touch $@

.venv/installed-docs: .venv/installed
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e ".[docs]"
	touch $@

demo: install
	$(BIN)/tdma-gym train --minutes 1 --out $(RUN)/frame
	$(BIN)/tdma-gym evaluate "this demo=$(RUN)/frame" ppo --count 200 --jobs 1 \
		--out $(RUN)/frame-gaps.png --out $(RUN)/frame-scores.json
	$(BIN)/tdma-gym train --traffic periodic --minutes 0.75 --out $(RUN)/traffic
	$(BIN)/tdma-gym evaluate "this demo=$(RUN)/traffic" ppo-traffic --suite paper-periodic --count 30 \
		--jobs 1 --out $(RUN)/traffic-gaps.png --out $(RUN)/traffic-scores.json

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Always from scratch, since Sphinx warns only of the pages that it reads again.
docs: .venv/installed-docs
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning -c docs/site -d build/doctrees . build/site
	@echo "The site is in build/site/index.html"

notebooks: .venv/installed-docs
	$(BIN)/jupyter execute --inplace docs/notebooks/*.ipynb

# By default, pytest-xdist runs the files with the fewest tests last. Those include the slow ones
# of the notebooks and the wheel, which would leave one core idle at the end.
test: .venv/installed-docs
	$(MAKE) -j 2 lint docs
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

format: install
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

benchmarks: install
	$(BIN)/pip install --quiet -c constraints.txt -e ".[benchmarks]"
	$(BIN)/python benchmarks/run.py

# Outside CI, and in an environment of its own: these libraries are large, and pin others.
libraries:
	test -x .venv-libraries/bin/pip || $(PYTHON) -m venv .venv-libraries
	.venv-libraries/bin/pip install --quiet -c constraints.txt -e . -r tests/libraries.txt
	.venv-libraries/bin/pytest -q tests/libraries.py
