# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
SWEEP_VENV ?= .venv-sweep

.PHONY: sweep test lint bench-env clean

sweep: $(SWEEP_VENV)/installed-plot
	@$(SWEEP_VENV)/bin/jaxsimplex sweep $(ARGS)

test: $(VENV)/installed-dev
	$(VENV)/bin/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: $(VENV)/installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

bench-env: $(VENV)/installed-bench

$(sort $(SWEEP_VENV)/installed-plot $(VENV)/installed-dev $(VENV)/installed-bench): pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[$(subst installed-,,$(@F))]'
	@touch $@

clean:
	rm -rf .venv .venv-* .mypy_cache .pytest_cache .ruff_cache .hypothesis
