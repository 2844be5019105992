PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint wheel-check

demo: $(VENV)/.core  ## The main job, on bundled real data
	$(BIN)/python vignettes/demo.py

test: $(VENV)/.test  ## Live comparisons with R run too, where R and rpy2 are installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

test-slow: $(VENV)/.test  ## The long simulations
	$(BIN)/pytest -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: $(VENV)/.lint  ## Install the wheel alone, outside the checkout, and run the main job
	away=$$(mktemp -d) && trap 'rm -rf "$$away"' EXIT \
	&& $(BIN)/python -m build --outdir "$$away" . \
	&& cp vignettes/demo.py "$$away" && $(PYTHON) -m venv "$$away/venv" && cd "$$away" \
	&& venv/bin/pip install --quiet --no-compile ./*.whl && venv/bin/python demo.py

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
