PYTHON ?= python3
BIN := .venv/bin
PACKAGES := agents broker cli conformance file_readers html_report live_page protocol

# Python compiles what is imported, once. pip would spend as long again on what never is.
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable
unexport PYTHONDONTWRITEBYTECODE

# They take seconds, and need neither Mosquitto nor root.
QUICK_TESTS := test_structure.py cli coding manual planning session interop/test_vectors.py \
	multicast/test_parts.py repair/test_chunks.py repair/test_manifests.py repair/test_store.py \
	faults/test_fuzz.py faults/test_simulator.py::test_seeds

.PHONY: demo check test compose-test simulate lint format docs bench clean

demo: .venv/runtime  ## Run a real swarm on the embedded broker
	$(BIN)/mergecast demo

check: lint  ## Check style and types, and run the quick tests
	$(BIN)/pytest -n 2 $(addprefix tests/,$(QUICK_TESTS))

test: .venv/dev  ## Run the tests
	$(BIN)/pytest -n 2 --ignore tests/compose

compose-test: .venv/dev  ## Build the images and run swarms on a Docker engine
	$(BIN)/pytest tests/compose

simulate: .venv/dev  ## Run 10,000 seeds of the fault simulator, or SEEDS=17 or SEEDS=0-99
	PYTHONPATH=tests $(BIN)/python -m simulator $(SEEDS)

lint: .venv/dev  ## Check style, formatting and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@# mypy cannot follow the package mapping of pyproject.toml, so show it the installed shape.
	@mkdir -p build/typing/mergecast
	@for name in $(PACKAGES); do ln -sfn ../../../$$name build/typing/mergecast/$$name; done
	cd build/typing && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p mergecast

format: .venv/dev  ## Fix what the linter can fix
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

docs: .venv/dev  ## Regenerate the schemas and the transcript
	PYTHONPATH=tests $(BIN)/python -m support.generated

bench: .venv/dev  ## Measure the figures of docs/performance.md
	for name in planner negotiation kernel placement repair folders crowd recovery slow_links rate race updates compression versions classroom broker limits; do $(BIN)/python -m benchmarks.$$name || exit; done
	$(BIN)/python -m benchmarks.race --mib 64 --mbit 10 --only switch

clean:
	rm -rf .venv build dist *.egg-info

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Mergecast needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/runtime: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	@touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[dev]'
	@touch $@ .venv/runtime
