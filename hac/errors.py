"""The errors that hac raises on purpose."""

import contextlib
import functools
import os
import re
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from pathlib import Path


class InputError(ValueError):
    """Something the user gave is wrong. The message names the cause and, where it can, the cure."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest match."""
    choices = list(known)
    close = get_close_matches(str(name), choices, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "There are none."
    return InputError(f"unknown {what} {name!r}. {hint}{listing}")


def kind_of_warning(text: str) -> str:
    """What warnings have in common that differ only in their figures."""
    return re.sub(r"[-+]?\d[\d.,e+-]*( (s|min|h|d)\b)?", "", text)


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Put the subject, such as a key or a file, in front of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error.__cause__


@functools.lru_cache(8192)
def is_library(file: str) -> bool:
    """Whether a file belongs to Python, to an installed library or to hac, and so is not the user's own."""
    if file.startswith("<frozen ") or {"site-packages", "dist-packages"} & set(Path(file).parts):
        return True
    return any(path.is_relative_to(folder) for path in _spellings(file) for folder in _library_folders())


@functools.cache
def _library_folders() -> set[Path]:
    folders = (str(Path(__file__).parent), *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))
    return {path for folder in folders for path in _spellings(folder)}


def _spellings(name: str) -> tuple[Path, ...]:
    """Homebrew's Python names its folders through a symbolic link, and its modules' files without it."""
    try:
        return Path(name), Path(os.path.realpath(name))
    except (OSError, ValueError):
        return (Path(name),)


@contextlib.contextmanager
def from_users_code(what: str) -> Iterator[None]:
    """Report any error as a fault in the user's code, at the last line of theirs that ran."""
    try:
        yield
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if not is_library(f.filename)]
        place = f", {Path(frames[-1].filename).name} line {frames[-1].lineno}" if frames else ""
        # NumPy puts its own words in front of an error raised while it fills an array.
        cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
        kind = "" if isinstance(cause, InputError) else f"{type(cause).__name__}: "
        raise InputError(f"{what}{place}: {kind}{cause}") from error
