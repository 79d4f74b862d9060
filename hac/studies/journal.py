"""The file from which a study resumes: a line that names the study, then a line for each finished life.

Lines are only ever added. One that a kill or a full disk cut short fails its checksum, and its life is
simulated again. So is a life that crashed, and one that read a file which has changed since.
"""

import functools
import json
import os
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

from hac import reads
from hac.errors import InputError
from hac.files import check_folder, write_atomic
from hac.studies.worker import Record

NAME, FORMAT = "lives.jsonl", 1
RESULTS = ("runs.csv", "summary.json", "scenario.toml", "report.html")


def check_study_folder(folder: Path, identity: str) -> bool:
    """Refuse a folder with another study's lives, or files that are not hac's own. True if it has this one's."""
    check_folder(folder, RESULTS)
    if not (folder / NAME).exists():
        return False
    try:
        with (folder / NAME).open("rb") as stream:
            header, begun = json.loads(stream.readline(1000)), bool(stream.read(1))
        ours = (header["format"], header["study"]) == (FORMAT, identity)
    except (ValueError, KeyError, TypeError, IsADirectoryError):
        raise InputError(f"{folder / NAME} was not written by hac. Choose another output folder.") from None
    if begun and not ours:
        raise InputError(
            f"{folder} holds a different study: its scenario, sweep, seed, code, data files or versions "
            "differ from this one's. Choose another output folder, or delete that one."
        )
    return ours


class Journal:
    """The finished lives of one study, whose code is at `location`."""

    def __init__(self, folder: Path, identity: str, location: str = "") -> None:
        self._path, self._location = folder / NAME, location
        self._unwritten, self._refused = bytearray(), False
        if not check_study_folder(folder, identity):
            if any((folder / name).exists() for name in RESULTS):
                raise InputError(f"{folder} holds other results. Choose another folder, or delete that one.")
            folder.mkdir(parents=True, exist_ok=True)
            write_atomic(self._path, json.dumps({"format": FORMAT, "study": identity}) + "\n")

    def __iter__(self) -> Iterator[Record]:
        with self._path.open("rb") as stream:
            for line in stream:
                try:
                    checksum, record = json.loads(line)
                except (ValueError, TypeError):
                    continue
                if checksum == _checksum(record):
                    yield record

    def valid(self) -> Iterator[Record]:
        """The lives that would come out the same now."""
        digest, outdated, valid = functools.cache(reads.digest), {}, set()
        for record in self:
            if "files" not in record:  # it crashed, or nothing is known of what it read
                continue
            place, moved = (record["setting"], record["run"]), record.get("location") != self._location
            if names := [name for name, old in record["files"].items() if moved or digest(name) != old]:
                outdated[place] = names[0]
            else:
                valid.add(place)
                yield record
        if causes := [name for place, name in outdated.items() if place not in valid]:
            warnings.warn(
                f"{len(causes):,} of the lives in {self._path.parent} had read {causes[0]} or another file that "
                "has changed or moved since, so they are not used",
                stacklevel=2,
            )

    def add(self, record: Record) -> None:
        """Keep a life. Windows may refuse while another program has the file open; it then goes with the next."""
        record = record | {"location": self._location} if record.get("files") else record
        self._unwritten += json.dumps([_checksum(record), record]).encode() + b"\n"
        try:
            self._append()
        except PermissionError as error:
            if not self._refused:
                warnings.warn(
                    f"cannot add to {self._path} ({error.strerror}). Lives are kept in memory until that works.",
                    stacklevel=2,
                )
            self._refused = True

    def _append(self) -> None:
        try:
            with self._path.open("a+b") as stream:
                stream.seek(-1, os.SEEK_END)
                start = b"" if stream.read(1) == b"\n" else b"\n"
                stream.write(start + self._unwritten)
            self._unwritten.clear()
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from None


def _checksum(record: Record) -> int:
    return zlib.crc32(json.dumps(record).encode())
