PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs bench wheel floor oldest

demo: .venv/.plot
	$(BIN)/python examples/plot_recessions.py

test: .venv/.test
	$(BIN)/python -m pytest -q -n auto

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.docs
	rm -rf docs/gallery docs/generated docs/_build
	$(BIN)/python -m sphinx -W --keep-going -q -b html docs docs/_build

wheel: | $(BIN)/python
	rm -rf build
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir build/wheel .
	$(PYTHON) -m venv build/env
	build/env/bin/python -m pip install --quiet build/wheel/*.whl
	cd build/wheel && ../env/bin/python -c "from skjmls import JMLSFilter, datasets; \
	gnp = datasets.load_us_gnp(); print(JMLSFilter(gnp.model).fit(gnp.X).score(gnp.X))"

floor: export NUMBA_CACHE_DIR := $(CURDIR)/.venv-floor/cache
floor:
	rm -rf $(NUMBA_CACHE_DIR)
	$(PYTHON) -m venv .venv-floor
	$(PYTHON) .ci/oldest.py > .venv-floor/constraints.txt
	.venv-floor/bin/python -m pip install --quiet -c .venv-floor/constraints.txt -e . \
	pandas polars pytest pytest-timeout
	.venv-floor/bin/python .ci/floor.py
	.venv-floor/bin/python -m pytest -q tests/core/test_linking.py tests/core/test_compilation.py \
	tests/estimators/test_time_index.py

oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/constraints.txt -e ".[test]"
	NUMBA_CACHE_DIR=.venv-oldest/cache .venv-oldest/bin/python -m pytest -q -n auto

bench: .venv/.bench
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Each stamp stands for an install with one extra of pyproject.toml.
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
