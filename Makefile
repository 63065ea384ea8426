# Each target makes the virtual environment that it needs.
PYTHON ?= python3
PYTEST = pytest -q -n auto
REPORTS = $(CURDIR)/build/sanitizers
comma := ,

.PHONY: demo test develop lint test-checked test-wheel test-sanitized benchmark-tools clean

# $(call environment,directory,arguments of pip install)
define environment
	$(PYTHON) -m venv $1
	$1/bin/python -m pip install -q "pip>=25.1"
	$1/bin/python -m pip install -q $2
endef

demo:
	$(call environment,.venv-demo,. --group demo)
	.venv-demo/bin/python docs/examples/demo.py

# An editable install recompiles on import, so its build tools must stay on the PATH.
develop test lint test-wheel benchmark-tools: export PATH := $(CURDIR)/.venv/bin:$(PATH)

develop: .venv/installed

.venv/installed: pyproject.toml
	$(call environment,.venv,--group build --group test)
	.venv/bin/python -m pip install -q --no-build-isolation -e ".[all]"
	touch $@

test: develop
	.venv/bin/$(PYTEST)

lint: develop
	.venv/bin/python -m pip install -q --group lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/cython-lint uvlearn
	.venv/bin/mypy

benchmark-tools: develop
	.venv/bin/python -m pip install -q --group benchmark

# Bounds checks in the kernels, and the oldest scikit-learn that is supported.
# Its parametrize_with_checks passes a generator, which pytest 10 drops.
test-checked:
	$(call environment,.venv-checked,".[all]" -Csetup-args=-Dboundscheck=true --group test "scikit-learn==1.6.*" "pytest<10")
	.venv-checked/bin/$(PYTEST)

# An sdist, a wheel from it, and a fit outside the checkout with no optional package.
test-wheel: develop
	rm -rf dist .venv-wheel
	.venv/bin/python -m pip install -q build
	.venv/bin/python -m build --outdir dist . >/dev/null
	$(call environment,.venv-wheel,dist/*.whl)
	cd / && "$(CURDIR)/.venv-wheel/bin/python" -I "$(CURDIR)/.ci/check_wheel.py"

# AddressSanitizer and UBSan. Needs GCC on Linux. Python itself does not free all at exit.
# The reports are searched, because Dask replaces a worker that dies and its test still passes.
test-sanitized:
	$(call environment,.venv-sanitized,".[all]" -Csetup-args=-Db_sanitize=address$(comma)undefined -Csetup-args=-Db_lundef=false -Csetup-args=-Ddebug=true --group test)
	rm -rf $(REPORTS) && mkdir -p $(REPORTS)
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0:log_path=$(REPORTS)/asan UBSAN_OPTIONS=print_stacktrace=1 \
	.venv-sanitized/bin/$(PYTEST) --capture=sys 2>$(REPORTS)/ubsan; status=$$?; \
	! grep -rE -A8 "runtime error|ERROR: AddressSanitizer" $(REPORTS) && exit $$status

clean:
	rm -rf .venv .venv-* build dist
