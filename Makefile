VENV ?= .venv
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal
OLDEST := pytorch-lightning==2.2.0 lightning==2.2.0 torchmetrics==1.3.1
# Packages are installed uncompiled, so without a cache every test process would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest test-ecosystem lint format docs notebook

demo: $(VENV)/.plain
	$(BIN)/lightning-dufp demo
	@echo "Those commands are in $(BIN): activate that environment first."

test: $(VENV)/.dev
	$(PYTEST)

# The oldest Lightning and torchmetrics that pyproject.toml admits, laid over the same environment.
test-oldest: $(VENV)/.dev
	$(BIN)/pip install -q --no-deps --upgrade --target $(VENV)/oldest $(OLDEST) "setuptools<80"
	PYTHONPATH=$(abspath $(VENV))/oldest $(PYTEST) \
		tests/trainer tests/metrics tests/reporting/test_loggers.py tests/test_plugin.py -m "not slow"

# Real classes of other projects. Their packages are large, so .ci/run leaves this out.
test-ecosystem: $(VENV)/.dev $(VENV)/.ecosystem
	$(PYTEST) tests/ecosystem

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(VENV)/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

# The manual, in site/. Any warning fails it.
docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Writes examples/tutorial.ipynb again from docs/tutorial.md.
notebook: $(VENV)/.dev
	$(BIN)/python docs/notebook.py

$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile "$(TORCH)"
	touch $@

$(VENV)/.plain: $(VENV)/.torch pyproject.toml
	$(BIN)/pip install -q --no-compile -e .
	touch $@

$(VENV)/.dev $(VENV)/.ecosystem: $(VENV)/.%: $(VENV)/.torch pyproject.toml
	$(BIN)/pip install -q --no-compile -e ".[$*]"
	touch $@
