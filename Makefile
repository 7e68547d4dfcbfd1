# Every target sets up what it needs in .venv. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo install test test-windows bench endurance lint

demo: install
	@$(BIN)/softsense demo $(ARGS)

install: .venv/installed

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 4 --dist worksteal $(if $(ALL),,-m "not slow") $(ARGS)

# Python for Windows, under Wine. .ci/windows says what that needs.
# Wine's server can crash on a socket when it is busy, which ends the run with 137. It then goes on.
test-windows:
	@rm -f .windows-done; for try in 1 2 3 4; do \
		.ci/windows -m pytest --numprocesses 2 --dist worksteal -p no:cacheprovider --timeout 900 \
			-p kit.resuming --done=.windows-done $(if $(ALL),,-m "not slow") $(ARGS) </dev/null; \
		status=$$?; [ $$status = 137 ] || break; done; rm -f .windows-done; exit $$status

# In about an hour, on a machine that does nothing else. Or some: make bench ONLY="filters serving"
ONLY ?= filters nonlinear serving whole_site takeover journal_size step_cost sampled_filters \
	long_history accuracy detection fitted_faults fitted_cost
bench: .venv/installed-dev
	@$(BIN)/pip install --quiet --editable '.[bench]'
	@set -e; for name in $(ONLY); do \
		echo "== $$name"; PYTHONPATH=tests $(BIN)/python benchmarks/$$name.py $(ARGS); done

endurance: .venv/installed-dev
	SOFTSENSE_CRASHES=1000 $(BIN)/pytest --capture=no tests/runtime/sensor/test_crashes.py
	PYTHONPATH=tests $(BIN)/python benchmarks/soak.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else \
	"softsense needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing softsense into .venv; the first time takes a minute or two."
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ .venv/installed
