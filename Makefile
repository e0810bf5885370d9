# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
SWEEP_VENV ?= .venv-sweep
PYTEST = $(VENV)/bin/python -m pytest -n 2 --dist worksteal
KERNEL = CMakeLists.txt $(wildcard jaxsimplex/linalg/native/src/*)
CPP = $(filter-out CMakeLists.txt,$(KERNEL)) $(wildcard tests/linalg/*.cc)

.PHONY: sweep test test-all lint native-test docs bench-env clean

sweep: $(SWEEP_VENV)/installed-plot
	@$(SWEEP_VENV)/bin/jaxsimplex sweep $(ARGS)

test: $(VENV)/installed-dev
	$(PYTEST) -m "not slow" $(ARGS)
	@echo "$$($(VENV)/bin/python -m pytest --collect-only --verbosity=-1 -m slow | grep -c ::) slow tests" \
		"were left out. 'make test-all' runs them too, and 'make test-all ARGS=\"-m slow\"' them alone."

# Also the tests that spend long on compiling.
test-all: $(VENV)/installed-dev
	$(PYTEST) $(ARGS)

lint: $(VENV)/installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports
	$(VENV)/bin/clang-format --dry-run --Werror $(CPP)

# The kernel's own tests, under AddressSanitizer and UBSan, on each instruction set of this CPU.
native-test: $(VENV)/installed-dev
	PATH="$(abspath $(VENV))/bin:$$PATH" cmake -S . -B build/sanitised -G Ninja \
		-DJAXSIMPLEX_TESTS=ON -DJAXSIMPLEX_STRICT=ON -DPython_EXECUTABLE=$(abspath $(VENV))/bin/python
	$(VENV)/bin/ninja -C build/sanitised -j 2
	build/sanitised/kernel_test
	build/sanitised/boundary_test
	build/sanitised/tape_test

# The manual, as a site in build/site. A broken link or docstring fails the build.
docs: $(VENV)/installed-dev
	NO_MKDOCS_2_WARNING=1 $(VENV)/bin/mkdocs build --strict

bench-env: $(VENV)/installed-bench

$(sort $(SWEEP_VENV)/installed-plot $(VENV)/installed-dev $(VENV)/installed-bench): pyproject.toml $(KERNEL)
	@echo "Installing into $(@D). Compiling the kernel takes a few minutes."
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[$(subst installed-,,$(@F))]'
	@touch $@

clean:
	rm -rf .venv .venv-* build .mypy_cache .pytest_cache .ruff_cache .hypothesis .import_linter_cache
