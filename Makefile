# Each command makes the environment that it needs. Pick the interpreter with PYTHON=python3.13:
# the newest JAX needs 3.12 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PEERS := .venv-bench
OLDEST := .venv-oldest
PYTEST := -m pytest -q -n auto --maxprocesses 8 --dist loadfile

.PHONY: demo test test-as-users test-older-jax test-exhaustive test-derivatives test-install test-oldest lint
.PHONY: test-gpu docs docs-outputs notebooks bench race

demo: $(VENV)/.examples
	$(BIN)/python examples/pca.py

test: $(VENV)/.test
	$(BIN)/python $(PYTEST) $(ARGS)

# Every example, a calibration, a kill and some statistical tests, compiled as for users.
test-as-users: $(VENV)/.test
	$(BIN)/python $(PYTEST) --dist load --as-users $(ARGS)

# What differs on the JAX that Python 3.11 gets: its faults, its compiler, and its programs' form.
test-older-jax: $(VENV)/.test
	$(BIN)/python $(PYTEST) $(addprefix tests/runtime/test_,guard.py lapack.py tracing.py) \
		tests/dynamics/test_batches.py tests/sampling/test_sample.py tests/adaptation/test_giving_up.py \
		-k "not (lowers or gives_up)"

# Every product of cases, compiled as for users. It takes hours; ARGS=tests/sampling runs a part.
test-exhaustive: $(VENV)/.test
	HOMJAX_EXHAUSTIVE=1 $(BIN)/python $(PYTEST) $(ARGS)

# check_grads on every space with every integrator. Nearly all of its time is compilation.
test-derivatives: $(VENV)/.test
	HOMJAX_EXHAUSTIVE=1 HOMJAX_EVERY_PAIR=1 $(BIN)/python -m pytest -q -n auto tests/dynamics/test_derivatives.py

# On an NVIDIA GPU, the statistical tests and a benchmark. Without one, compiling for an H100.
test-gpu:
	PYTHON=$(PYTHON) bash tests/gpu/run.sh $(ARGS)

# The quickstart from a wheel and from a git URL, each in a fresh environment.
test-install:
	PYTHON=$(PYTHON) bash tests/install.sh

# The tests with every dependency at its lower bound, which needs Python 3.11 or 3.12.
# One part alone: make test-oldest ARGS=tests/storage
test-oldest: $(OLDEST)/.oldest
	$(OLDEST)/bin/python $(PYTEST) $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# The API page, what the manual's code prints, and its pictures.
# One page: make docs-outputs ARGS=docs/modes.md
docs-outputs: $(VENV)/.test
	$(BIN)/python -m docs.scripts.outputs $(ARGS)
	$(BIN)/python -m docs.scripts.lift
	$(BIN)/python -m docs.scripts.reference

notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

# These rewrite benchmarks/results and the tables in the docs. Keep the machine idle.
bench: race
	for name in batch training modes evidence calibration stopping graphs report; do \
		$(PEERS)/bin/python -m benchmarks.$$name || exit 1; \
	done

# It needs Python 3.12 or later. One target: make race ARGS="--target pca"
race: $(PEERS)/.peers $(PEERS)/.stan
	$(PEERS)/bin/python -m benchmarks.race $(ARGS)
	$(PEERS)/bin/python -m benchmarks.report

$(VENV)/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

$(OLDEST)/.oldest: pyproject.toml
	test -x $(OLDEST)/bin/pip || $(PYTHON) -m venv $(OLDEST)
	grep -oE '[a-z-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/bounds.txt --editable ".[test]"
	touch $@

# GeoSSS pins an old ArviZ, which would hold back PyMC and nutpie, and which its samplers do not use.
$(PEERS)/.peers: pyproject.toml benchmarks/requirements.txt
	test -x $(PEERS)/bin/pip || $(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/pip install --quiet --no-deps --requirement benchmarks/requirements.txt --editable .
	touch $@

# Without micromamba there is no CmdStan, and the race's tables say so.
$(PEERS)/.stan: benchmarks/race/install_stan.sh | $(PEERS)/.peers
	if command -v micromamba; then bash $< $(abspath $(PEERS))/stan && touch $@; fi
