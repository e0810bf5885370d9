# Each target makes what it needs: one virtual environment, and one build of the kernel.
PYTHON ?= python3
VENV ?= .venv
PYTEST = $(VENV)/bin/python -m pytest -n 2 --dist worksteal
NATIVE = jaxsimplex/linalg/native
CPP = $(wildcard $(NATIVE)/*.h $(NATIVE)/*/*.h $(NATIVE)/*/*.c[cu] tests/linalg/*.cc testbed/*/*.cc testbed/*/*.h)
# `$(call cmake,PYTHON,FOLDER,OPTIONS)` builds with that Python's jaxlib, and the tools beside it.
cmake = export MAKEFLAGS= PATH="$$(dirname "$(1)"):$$PATH" && cmake -S . -B $(2) -G Ninja --log-level=WARNING \
	-DPython_EXECUTABLE="$(1)" $(3) >/dev/null && cmake --build $(2)
# The package looks for the kernel beside its loader first.
build_kernel = $(call cmake,$(1),$(2),-DCMAKE_BUILD_TYPE=Release \
	-DJAXSIMPLEX_STRICT=$${JAXSIMPLEX_STRICT:-OFF} -DJAXSIMPLEX_PORTABLE=$${JAXSIMPLEX_PORTABLE:-OFF}) \
	&& cmake --install $(2) --prefix "$(CURDIR)" >/dev/null

.PHONY: sweep test test-all gpu kernel lint native-test docs bench-env clean

sweep: kernel
	@$(VENV)/bin/jaxsimplex sweep $(ARGS)

# Only what has changed is compiled again.
kernel: $(VENV)/installed-plot
	@echo "Building the C++ kernel, which takes a minute or two the first time."
	@$(call build_kernel,$(abspath $(VENV))/bin/python,build/kernel)

# For the owner of a GPU. A Python that already has JAX for CUDA is used as it is, with no network.
GPU_EXTRA ?= cuda13
GPU_PYTHON = $(shell $(PYTHON) -m bench.gpu.ready 2>/dev/null)
gpu:
	@python="$(GPU_PYTHON)"; if [ -z "$$python" ]; then \
		$(MAKE) $(VENV)/installed-dev $(VENV)/installed-$(GPU_EXTRA) || exit; \
		python="$(abspath $(VENV))/bin/python"; fi; \
	$(call build_kernel,$$python,build/kernel) || echo "The kernel could not be built."; \
	"$$python" -m bench.gpu $(ARGS)

test: $(VENV)/installed-dev kernel
	$(PYTEST) -m "not slow" $(ARGS)
	@echo "$$($(VENV)/bin/python -m pytest --collect-only --verbosity=-1 -m slow | grep -c ::) slow tests" \
		"were left out. 'make test-all' runs them too, and 'make test-all ARGS=\"-m slow\"' them alone."

# Also the tests that spend long on compiling.
test-all: $(VENV)/installed-dev kernel
	$(PYTEST) $(ARGS)

lint: $(VENV)/installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports
	$(VENV)/bin/clang-format --dry-run --Werror $(CPP)

# The kernel's own tests, under AddressSanitizer and UBSan, on each instruction set of this CPU.
native-test: $(VENV)/installed-dev
	$(call cmake,$(abspath $(VENV))/bin/python,build/sanitised,-DJAXSIMPLEX_TESTS=ON \
		-DJAXSIMPLEX_STRICT=ON -DJAXSIMPLEX_PORTABLE=ON)
	build/sanitised/kernel_test
	build/sanitised/boundary_test

# The manual, as a site in build/site. A broken link or docstring fails the build.
docs: $(VENV)/installed-dev
	NO_MKDOCS_2_WARNING=1 $(VENV)/bin/mkdocs build --strict

bench-env: $(VENV)/installed-bench kernel

# The environment imports the package from this folder. `kernel` builds its library.
$(VENV)/installed-%: pyproject.toml
	@echo "Installing jaxsimplex[$*] into $(@D)."
	@test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
	@SKBUILD_WHEEL_CMAKE=false SKBUILD_EDITABLE_MODE=inplace $(@D)/bin/python -m pip install \
		--quiet --disable-pip-version-check --editable '.[$*]' cmake ninja
	@touch $@ $(if $(filter dev,$*),$(@D)/installed-plot) # dev has all that plot has

clean:
	rm -rf $(NATIVE)/libkernel.so .venv .venv-* build .mypy_cache .pytest_cache .ruff_cache .hypothesis .import_linter_cache
