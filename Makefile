PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

LOWEST = .venv-lowest
CURRENT_R = .venv-r
# conda-forge has no mlmRev. Debian's copy holds only data, so it loads in any R.
MLMREV ?= /usr/lib/R/site-library/mlmRev
PYTEST_OPTIONS ?= -n auto --maxprocesses 4 --dist loadfile
# The tests that lean most on other libraries. For all: make test-lowest LOWEST_TESTS=tests
LOWEST_TESTS ?= tests/estimates tests/formula tests/io tests/plots tests/population tests/survey \
	tests/tables tests/results/report tests/results/saving tests/results/test_results.py \
	tests/results/checks/test_diagnostics.py tests/area_level/test_interface.py \
	$(patsubst %,tests/kernels/test_%.py,blas guard lanes) \
	$(patsubst %,tests/api/test_%.py,area_codes columns later_edits models value_labels) \
	$(patsubst %,tests/prediction/readers/test_%.py,census cluster)

# Comparisons with R, the examples, the papers and the short simulations: half of the tests' time.
EVIDENCE = tests/r_compare tests/rbridge tests/studies tests/survey/test_against_r.py \
	tests/results/checks/test_cross_validation.py \
	tests/engines/nested/calibration tests/engines/sparse/test_sampler.py \
	tests/kernels/test_gibbs_steps.py tests/prediction/intervals/test_intervals.py \
	tests/prediction/readers/test_cluster.py tests/test_examples.py tests/results/report

.PHONY: demo docs test test-evidence test-slow test-lowest test-current-r lint wheel-check

demo: $(VENV)/.core  ## The main job, on bundled real data
	$(BIN)/python vignettes/demo.py

test: $(VENV)/.test  ## The tests to run after each change
	$(BIN)/pytest $(PYTEST_OPTIONS) $(addprefix --ignore=,$(EVIDENCE))

test-evidence: $(VENV)/.test  ## Live comparisons with R run too, where R and rpy2 are installed
	$(BIN)/pytest $(PYTEST_OPTIONS) $(EVIDENCE)

test-slow: $(VENV)/.test  ## The long simulations
	$(BIN)/pytest -m slow

# Another version of numba would overwrite the compiled kernels, so these get a folder of their own.
test-lowest: $(LOWEST)/.ready  ## The tests, with each dependency at the lowest version stated
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels $(LOWEST)/bin/pytest $(PYTEST_OPTIONS) \
	-m "not slow and not r" $(LOWEST_TESTS)

test-current-r: $(CURRENT_R)/.ready  ## The live comparisons, with conda-forge's R and rpy2
	SAEGLM_REQUIRE_R=1 micromamba run --prefix $(abspath $(CURRENT_R)) \
	pytest $(PYTEST_OPTIONS) -m "r and not slow" --ignore tests/r_compare/test_stored.py

docs: $(VENV)/.docs  ## The manual, in build/site. A warning or a broken link is an error.
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: $(VENV)/.lint  ## Install the wheel alone, outside the checkout, and run the main job
	away=$$(mktemp -d) && trap 'rm -rf "$$away"' EXIT \
	&& $(BIN)/python -m build --outdir "$$away" . \
	&& cp vignettes/demo.py "$$away" && $(PYTHON) -m venv "$$away/venv" && cd "$$away" \
	&& venv/bin/pip install --quiet --no-compile ./*.whl && venv/bin/python demo.py \
	&& sed -n '/^```python/,/^```$$/{/^```/!p;}' "$(CURDIR)/vignettes/10-report.md" > report.py \
	&& venv/bin/pip install --quiet --no-compile geopandas && venv/bin/python report.py \
	&& venv/bin/pip install --quiet --force-reinstall --no-deps "git+file://$(CURDIR)" \
	&& rm jobless.html && venv/bin/python report.py && test -s jobless.html

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

$(LOWEST)/.ready: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --requirement $(LOWEST)/pins.txt --editable .
	touch $@

# With the same Python as the other tests, it can load the kernels that they compiled.
$(CURRENT_R)/.ready: pyproject.toml
	@test -d $(MLMREV) || { echo "Install Debian's r-cran-mlmrev, or set MLMREV."; exit 1; }
	rm -rf $(CURRENT_R)
	micromamba create --yes --quiet --prefix $(abspath $(CURRENT_R)) \
	--override-channels --channel conda-forge \
	"python=$$($(PYTHON) -c 'import sysconfig; print(sysconfig.get_python_version())')" pip \
	"r-base>=4.5" "r-lme4>=2.0" "r-survey>=4.5" "rpy2>=3.6" r-glmmtmb r-ordinal r-metafor r-rjags r-jsonlite \
	r-laeken
	cp -RL $(MLMREV) $(CURRENT_R)/lib/R/library/
	$(CURRENT_R)/bin/python -m pip install --quiet --no-compile --editable ".[test]"
	touch $@
