"""What is to be run, and the built-in scenarios.

`loading` reads a `scenario` from its file, and a `setup` resolves it against the plant.
"""

from pathlib import Path


def built_in() -> dict[str, Path]:
    """The file of each built-in scenario, by name."""
    files = (Path(__file__).parent / "library").glob("*.toml")
    return dict(sorted((path.stem, path) for path in files))
