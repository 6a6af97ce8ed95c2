VENV ?= .venv
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin
OLDEST := pytorch-lightning==2.2.0 lightning==2.2.0 torchmetrics==1.3.1
# Packages are installed uncompiled, so without a cache every test process would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest lint format

demo: $(VENV)/.examples
	$(BIN)/python examples/digits.py

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal

# The oldest Lightning and torchmetrics that pyproject.toml admits, laid over the same environment.
test-oldest: $(VENV)/.dev
	$(BIN)/pip install -q --no-deps --upgrade --target $(VENV)/oldest $(OLDEST) "setuptools<80"
	PYTHONPATH=$(abspath $(VENV))/oldest $(BIN)/pytest -q -n 2 --dist worksteal \
		tests/trainer tests/metrics tests/reporting/test_loggers.py tests/test_plugin.py -m "not slow"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(VENV)/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile "$(TORCH)"
	touch $@

$(VENV)/.examples $(VENV)/.dev: $(VENV)/.%: $(VENV)/.torch pyproject.toml
	$(BIN)/pip install -q --no-compile -e ".[$*]"
	touch $@
