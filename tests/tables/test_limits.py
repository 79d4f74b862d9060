"""Small files that would take gigabytes, each read in a process that has a cap on memory and processor time."""

import gzip
import subprocess
import sys
import zipfile

import pytest

from tests.support import ROOT
from tests.tables.books import edited, of_rows, of_xml, saved, with_texts, words

CAPPED = """
import resource, sys, time
from pathlib import Path
import openpyxl, hac
from hac.scenarios.loading import load
from hac.tables.table import read_table, stream_table

held = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 400_000_000, resource.RLIM_INFINITY))
for path in sys.argv[1:]:
    resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 20, resource.RLIM_INFINITY))
    try:
        if path.endswith(".toml"):
            print(load(path).title, flush=True)
        else:
            print(sum(map(len, stream_table(path, ["t", "x"]))), "rows", flush=True)
    except hac.InputError as error:
        print("refused:", repr(error)[-300:], flush=True)
"""
FAR = '<c r="XFD1"><v>1</v></c>'
HEADER, ROW = words("t", "x"), "<c><v>1</v></c><c><v>2</v></c>"
BASE = 'base = "friction-drive"\n'


def many_sheets():
    book = of_rows(["a"])
    for _ in range(20):
        sheet = book.create_sheet()
        for row in range(1, 200):
            sheet.cell(row, 16_384, 1)
    return saved(book)


def claims_600_mb():
    """Python stops unpacking at the size that an archive states, so the statement is what counts."""
    content = bytearray(saved(of_rows(["t", "x"], [1, 2])))
    entry = content.index(zipfile.stringCentralDir)
    content[entry + 24 : entry + 28] = (600_000_000).to_bytes(4, "little")
    return bytes(content)


def padded(part, before, filler):
    return edited(of_rows(["t", "x"], [1, 2]), part, lambda text: text.replace(before, filler + before, 1))


CASES = {
    "far cells.xlsx": (
        lambda: of_xml(f"<row>{HEADER}</row>" + f"<row>{ROW}{FAR}</row>" * 20_000),
        "20000 rows",
    ),
    "far heading.xlsx": (
        lambda: of_xml(f"<row>{HEADER}{FAR}</row>" + f"<row>{ROW}</row>" * 20_000),
        "20000 rows",
    ),
    "far sheets.xlsx": (many_sheets, "limit of 5,000,000 cells"),
    "unpacked.xlsx": (claims_600_mb, "more than 500 MB"),
    "cells.xlsx": (
        lambda: of_xml("<row>" + "<c/>" * 30_000_000 + "</row>"),
        "limit of 30,000,000 XML elements",
    ),
    "styles.xlsx": (lambda: padded("xl/styles.xml", "</cellXfs>", "<xf/>" * 3_000_000), "limit of 500,000"),
    "texts.xlsx": (
        lambda: with_texts("<si/>" * 5_000_000, ""),
        "limit of 2,500,000",
    ),
    "long cell.xlsx": (lambda: of_xml(f"<row>{words('a' * 5_000_000)}</row>"), "damaged"),
    "rows.gz": (
        lambda: gzip.compress(b"t,x\n") + gzip.compress(b"1,2\n" * 250_000) * 2000,
        "limit of 200 MB",
    ),
    "dotted key.toml": (lambda: "a." * 30_000 + "a = 1", "limit is 32 levels"),
    "quoted key.toml": (lambda: '"a" . ' * 30_000 + "a = 1", "limit is 32 levels"),
    "header.toml": (lambda: BASE + "[" + "a." * 3000 + "a]", "limit is 32 levels"),
    "inline.toml": (lambda: BASE + "a = " + "{a = " * 200 + "1" + "}" * 200, "limit is 32 levels"),
    "arrays.toml": (lambda: BASE + "a = " + "[" * 100_000, "limit is 32 levels"),
    "event.toml": (lambda: BASE + '[[events]]\nat = 1\nset."plant.' + "a." * 30_000 + 'a" = 1', "refused"),
    "keys.toml": (lambda: "".join(f"k{i}{'.a' * 25} = 1\n" for i in range(70_000)), "limit is 250,000"),
    "most keys.toml": (lambda: "".join(f"k{i}{'.a' * 24} = 1\n" for i in range(2_000)), "refused"),
    "tables.toml": (lambda: BASE + "events = [" + "{}," * 1_000_000 + "]", "limit is 250,000"),
    "events.toml": (lambda: BASE + "events = [" + "{}," * 200_000 + "]", "events.0.at"),
    "times.toml": (
        lambda: (
            BASE
            + '[controller.reference]\nkind = "piecewise"\nvalues = [1]\ntimes = ['
            + "true," * 300_000
            + "]"
        ),
        "times.0",
    ),
    "size.toml": (lambda: "#" * 5_000_001, "limit is 5 MB"),
    "dots in text.toml": (lambda: f"{BASE}# {'a.' * 99}\ntitle = '''it's\"{'a.' * 99}'''", "a.a.a."),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("only Linux enforces a cap on a process's memory")
    folder = tmp_path_factory.mktemp("limits")
    for name, (make, _) in CASES.items():
        content = make()
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    line = [sys.executable, "-c", CAPPED, *(str(folder / name) for name in CASES)]
    done = subprocess.run(line, capture_output=True, text=True, check=False, cwd=ROOT)
    lines = done.stdout.splitlines()
    return dict(zip(CASES, lines + [f"died: {done.stderr[-300:]}"] * (len(CASES) - len(lines)), strict=True))


@pytest.mark.parametrize("name", CASES)
def test_it_is_read_or_refused_within_400_mb_and_20_seconds(outcomes, name):
    assert CASES[name][1] in outcomes[name]
