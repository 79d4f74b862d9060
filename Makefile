# The tasks are in tasks.py, which also runs without make: `py tasks.py demo` on Windows.
ifeq ($(OS),Windows_NT)
PYTHON ?= py
endif
PYTHON ?= python3
export VENV ?= .venv

.PHONY: demo test lint checks bench
.NOTPARALLEL:

demo test lint checks bench:
	$(PYTHON) tasks.py $@
