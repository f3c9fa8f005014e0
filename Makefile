# Every target sets up .venv and builds the engine if it has to.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest --numprocesses logical --maxprocesses 4 --dist loadfile
NATIVE_SOURCES := $(shell find kernels -type f)

.PHONY: demo test test-slow lint sanitize docs bench-setup clean

demo: .venv/.built
	$(BIN)/python examples/demo.py

test: .venv/.built .venv/.dev
	$(PYTEST) -m 'not slow'

test-slow: .venv/.built .venv/.dev
	$(PYTEST) -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	find kernels tests -name '*.[ch]pp' -o -name '*.cu' -o -name '*.cuh' \
		| xargs $(BIN)/clang-format --dry-run --Werror

# The engine's tests, on a copy of the package built with ASan and UBSan.
sanitize: .venv/.dev
	$(BIN)/pip install --quiet --upgrade --no-deps --target build/sanitized . \
		-C cmake.define.PASR_SANITIZE=ON -C install.strip=false
	$(BIN)/python tests/run_sanitized.py build/sanitized

docs: .venv/.built .venv/.dev
	$(BIN)/python -m mkdocs build --strict

bench-setup: .venv/.built .venv/.dev
	$(BIN)/pip install --quiet --editable '.[bench]'

clean:
	rm -rf .venv build

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; set PYTHON=")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --upgrade pip

.venv/.built: pyproject.toml $(NATIVE_SOURCES) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

# The dev and nvrtc extras' packages alone, so that the engine is not built a second time.
.venv/.dev: pyproject.toml | .venv/.built
	$(BIN)/python -c 'import tomllib; extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]; print(*extras["dev"], *extras["nvrtc"], sep="\n")' > .venv/dev.txt
	$(BIN)/pip install --quiet --requirement .venv/dev.txt
	touch $@
