"""Scenario files, and the built-in scenarios."""

from pathlib import Path


def built_in() -> dict[str, Path]:
    """The file of each built-in scenario, by name."""
    files = (Path(__file__).parent / "library").glob("*.toml")
    return dict(sorted((path.stem, path) for path in files))
