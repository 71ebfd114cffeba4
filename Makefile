PYTHON ?= python3
PORT ?= 8080
TLS_PORT ?= 8443
FUZZ_SECONDS ?= 30
BIN = .venv/bin
CONDA = .venv/conda.installed .venv/conda-old.installed

.PHONY: run test drivers proxies lint bench fuzz lock deb vm-test

run: .venv/run.installed
	@PATH="$(BIN):$$PATH" sh examples/demo.sh demo $(PORT) $(TLS_PORT)

test: .venv/test.installed
	$(BIN)/python -m compileall -q authd
	$(BIN)/pytest -n logical

# python-ldap is compiled, so `make test` does without the drivers unless this has been run.
drivers: .venv/test.installed .venv/drivers.installed

# The tests of Traefik, the newer Caddys and Jupyter skip unless this has been run.
proxies: $(CONDA)

lint: drivers # for their types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/test.installed .venv/bench.installed
	$(BIN)/python -m benchmarks $(ONLY)

fuzz: .venv/test.installed .venv/fuzz.installed
	$(BIN)/python -m tests.fuzz $(FUZZ_SECONDS) $(ONLY)

# Built in a copy, since dpkg-buildpackage writes beside and inside the tree.
deb:
	rm -rf build/deb dist/twisted-authd_*
	mkdir -p build/deb/source dist
	cp -r LICENSE README.md setup.py pyproject.toml authd twisted debian docs etc requirements build/deb/source
	cd build/deb/source && dpkg-buildpackage --build=binary --no-sign >../log 2>&1 || { tail -30 ../log; exit 1; }
	mv build/deb/*.deb dist/

vm-test:
	.ci/vm

DRIVERS = --extra ldap --extra pam --extra postgres --extra redis
LOCK = $(BIN)/uv pip compile -q --universal --generate-hashes --python-version 3.11 --no-header --no-annotate
lock: .venv/test.installed
	$(LOCK) setup.py requirements/build.in -o requirements/run.txt
	$(LOCK) setup.py $(DRIVERS) -c requirements/run.txt -o requirements/drivers.txt
	$(LOCK) setup.py requirements/build.in requirements/test.in -c requirements/drivers.txt -c requirements/run.txt -o requirements/test.txt
	$(LOCK) requirements/bench.in -c requirements/test.txt -o requirements/bench.txt
	$(LOCK) requirements/fuzz.in -o requirements/fuzz.txt

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(CONDA): .venv/%.installed: requirements/%.txt | $(BIN)/pip
	@command -v micromamba >/dev/null || { echo "Install micromamba: it fetches $< from conda-forge."; exit 1; }
	rm -rf .venv/$*
	micromamba create -q -y -p "$(CURDIR)/.venv/$*" --override-channels -c conda-forge --file $<
	@touch $@

.venv/%.installed: requirements/%.txt setup.py | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check --require-hashes -r $<
	$(BIN)/pip install -q --disable-pip-version-check --no-deps --no-build-isolation -e .
	@touch $@
