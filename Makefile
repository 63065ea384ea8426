# Each target makes the virtual environment that it needs. `demo` and `test` share one build.
PYTHON ?= python3
# Arguments for meson, such as -Dwerror=true.
SETUP ?=
PYTEST = pytest -q -n auto
REPORTS = $(CURDIR)/build/sanitizers
SETUP_ARGS = $(addprefix -Csetup-args=,$(SETUP))
EDITABLE = .venv/bin/python -m pip install -q --no-build-isolation $(SETUP_ARGS) -e

.PHONY: demo test develop docs lint test-checked test-floors test-wheel test-sanitized
.PHONY: benchmark-tools clean

# $(call environment,directory,arguments of pip install,what to tell the user)
define environment
	@echo "$1: $3"
	@$(PYTHON) -m venv $1
	@$1/bin/python -m pip install -q "pip>=25.1"
	@$1/bin/python -m pip install -q $2
endef

# An editable install recompiles on import, and meson looks for ninja on the PATH.
demo develop docs test lint test-wheel benchmark-tools: export PATH := $(CURDIR)/.venv/bin:$(PATH)

.venv/built: pyproject.toml
	$(call environment,.venv,--group build --group demo,downloading the build tools and the demo's data)
	@echo ".venv: compiling uvlearn, which takes a minute or two and is done once"
	@$(EDITABLE) .
	@touch $@

# The test group goes in by itself: some of it comes as source, and needs build isolation.
.venv/installed: .venv/built
	@echo ".venv: downloading the optional packages and the test tools"
	@.venv/bin/python -m pip install -q --group test
	@$(EDITABLE) ".[all]"
	@touch $@

demo: .venv/built
	.venv/bin/python docs/examples/demo.py

develop: .venv/installed

test: develop
	.venv/bin/$(PYTEST)

lint: develop
	.venv/bin/python -m pip install -q --group lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/cython-lint uvlearn
	.venv/bin/mypy

# Warnings are errors. The site is in build/site.
docs: develop
	.venv/bin/python -m pip install -q --group docs
	rm -rf docs/generated build/site
	.venv/bin/sphinx-build -q -W --keep-going -d build/site/.doctrees docs build/site

benchmark-tools: develop
	.venv/bin/python -m pip install -q --group benchmark

test-checked:
	$(call environment,.venv-checked,".[all]" $(SETUP_ARGS) -Csetup-args=-Dboundscheck=true --group test,compiling with bounds checks)
	.venv-checked/bin/$(PYTEST)

# scikit-learn 1.6's parametrize_with_checks passes a generator, which pytest 10 drops. A new
# pyarrow needs NumPy 2 without declaring it.
test-floors:
	mkdir -p build && $(PYTHON) .ci/floors.py >build/floors.txt
	$(call environment,.venv-floors,-r build/floors.txt --group build --group test "pytest<10" "pyarrow<21",downloading the lowest versions allowed)
	@echo ".venv-floors: compiling uvlearn"
	PATH="$(CURDIR)/.venv-floors/bin:$$PATH" .venv-floors/bin/python -m pip install -q \
		--no-build-isolation -c build/floors.txt ".[all]"
	.venv-floors/bin/$(PYTEST)

# An sdist, a wheel from it, and a fit with no optional package, outside the checkout and in it.
test-wheel: develop
	rm -rf dist .venv-wheel
	.venv/bin/python -m pip install -q build
	.venv/bin/python -m build --outdir dist . >/dev/null
	$(call environment,.venv-wheel,dist/*.whl,installing the wheel)
	cd / && "$(CURDIR)/.venv-wheel/bin/python" -I "$(CURDIR)/.ci/check_wheel.py"
	.venv-wheel/bin/python - <.ci/check_wheel.py

# AddressSanitizer and UBSan. Needs GCC on Linux. Python itself does not free all at exit.
# The reports are searched, because Dask replaces a worker that dies and its test still passes.
test-sanitized: SETUP += -Db_sanitize=address,undefined -Db_lundef=false -Ddebug=true
test-sanitized:
	$(call environment,.venv-sanitized,".[all]" $(SETUP_ARGS) --group test,compiling with the sanitizers)
	rm -rf $(REPORTS) && mkdir -p $(REPORTS)
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0:log_path=$(REPORTS)/asan UBSAN_OPTIONS=print_stacktrace=1 \
	.venv-sanitized/bin/$(PYTEST) --capture=sys $(TESTS) 2>$(REPORTS)/ubsan; status=$$?; \
	! grep -rE -A8 "runtime error|ERROR: AddressSanitizer" $(REPORTS) && exit $$status

clean:
	rm -rf .venv .venv-* build dist docs/generated
