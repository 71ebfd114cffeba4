PYTHON ?= python3
PORT ?= 8080
TLS_PORT ?= 8443
BIN = .venv/bin

.PHONY: run test lint lock

run: .venv/run.installed
	@PATH="$(BIN):$$PATH" sh examples/demo.sh demo $(PORT) $(TLS_PORT)

test: .venv/test.installed
	$(BIN)/pytest -n auto

lint: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

LOCK = $(BIN)/uv pip compile -q --universal --generate-hashes --python-version 3.11 --no-header --no-annotate
lock: .venv/test.installed
	$(LOCK) setup.py requirements/build.in -o requirements/run.txt
	$(LOCK) setup.py requirements/build.in requirements/test.in -c requirements/run.txt -o requirements/test.txt

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/%.installed: requirements/%.txt setup.py | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check --require-hashes -r $<
	$(BIN)/pip install -q --disable-pip-version-check --no-deps --no-build-isolation -e .
	@touch $@
