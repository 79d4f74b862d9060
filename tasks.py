"""Set up an environment and run one of the project's tasks, on any system: `python tasks.py demo`.

The environment is in .venv, or where the variable VENV says. This file needs only the standard library.
"""

import os
import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).absolute().parent
TASKS = {
    # The extra that each needs, and the modules that it runs.
    "demo": ("", ["hac run friction-drive"]),
    "test": ("dev", ["pytest -q -rs -n auto --dist worksteal"]),
    "lint": ("dev", ["ruff check .", "ruff format --check .", "mypy"]),
    "checks": ("dev", ["pytest -q -n auto -m slow", "pytest -s -v -rs checks"]),
    "bench": ("bench", ["benchmarks"]),
}


def run(*line):
    print(*line, flush=True)
    status = subprocess.run([str(word) for word in line], cwd=PROJECT, check=False).returncode
    if status:
        sys.exit(status)


def environment(extra):
    """The Python of an environment that has hac with this extra."""
    folder = PROJECT / (os.environ.get("VENV") or ".venv")
    python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    if not python.exists():
        run(sys.executable, "-m", "venv", folder)
    stamp = folder / (f".installed-{extra}" if extra else ".installed")
    if not stamp.exists() or stamp.stat().st_mtime < (PROJECT / "pyproject.toml").stat().st_mtime:
        run(python, "-m", "pip", "install", "--quiet", "--editable", f".[{extra}]" if extra else ".")
        stamp.touch()
    return python


def main(names):
    if not names or not set(names) <= set(TASKS):
        sys.exit(f"usage: python tasks.py {' | '.join(TASKS)}")
    for name in names:
        extra, commands = TASKS[name]
        python = environment(extra)
        for command in commands:
            run(python, "-m", *command.split())


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(1)
