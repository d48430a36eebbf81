# `make demo` and `make test` work on a fresh clone with Python 3.10 or newer and Java 17.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint bench java

demo: java $(VENV)/.demo
	@$(BIN)/sparksketch demo

test: java $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup

test-slow: java $(VENV)/.dev
	$(BIN)/python -m pytest -q -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: java $(VENV)/.dev
	$(BIN)/python -m benchmarks

# Spark runs $JAVA_HOME/bin/java if that is set, otherwise the java on the PATH.
java:
	@version=$$("$${JAVA_HOME:+$$JAVA_HOME/bin/}java" -version 2>&1 | sed -n 's/.* version "\([0-9]*\).*/\1/p'); \
	[ "$${version:-0}" -ge 17 ] 2>/dev/null || { \
	  echo "Spark needs Java 17 or newer. Install it (Debian, Ubuntu: apt install openjdk-17-jre-headless;" \
	    "macOS: brew install openjdk@17), and put it on the PATH or set JAVA_HOME." >&2; exit 1; }

$(VENV)/.demo $(VENV)/.dev: $(VENV)/.%: pyproject.toml | java
	[ -x $(BIN)/pip ] || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
