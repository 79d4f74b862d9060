import gzip
import io

import pytest

import hac
from hac.errors import InputError
from hac.tables.source import is_within
from hac.tables.table import read_table
from tests.tables.books import of_rows, saved
from tests.tables.test_table import CSV, NAMES, Trickle, check

NAMED = [
    ("cp1251", "Подшипник"),
    ("cp1251", "Износ вала"),
    ("gbk", "轴承"),
    ("gbk", "水泵磨损试验"),
    ("cp932", "ポンプ"),
    ("cp932", "軸受の表面"),  # 表 ends in the byte of a backslash
    ("cp949", "베어링 마모 시험"),
    ("cp950", "軸承磨損試驗"),
    ("cp1250", "Opotřebení ložiska"),
    ("cp1253", "Αντλία"),
    ("cp1252", "Pompe à eau"),
    ("cp1252", "Ø12 Größe"),
    ("cp1252", "Conceição"),
    ("cp1252", "Pompe «à côté»"),
]


@pytest.mark.parametrize(("page", "name"), NAMED)
def test_names_in_a_code_page_under_plain_headings(page, name):
    text = "unit,t,x\n" + "".join(f"{name} {i % 3},{i},1.{i}\n" for i in range(300))
    table = read_table(io.BytesIO(text.encode(page)), ["unit", "t"])
    assert set(table.labels("unit")) == {f"{name} {i}" for i in range(3)}
    assert "code page" in table.notes[0]


@pytest.mark.filterwarnings("ignore:.*code page")
@pytest.mark.parametrize(("page", "name"), NAMED)
def test_a_scenarios_title_in_a_code_page(tmp_path, page, name):
    (tmp_path / "a.toml").write_bytes(f'base = "friction-drive"\ntitle = "{name}"\n'.encode(page))
    assert hac.load(tmp_path / "a.toml").title == name


def test_a_stray_byte_spoils_nothing_around_it():
    content = "unit,t\nŁódź,0\n".encode() + b"\xd812,1\n"
    assert read_table(io.BytesIO(content), ["unit"]).labels("unit") == ["Łódź", "Ø12"]


@pytest.mark.parametrize("size", [1, 7, 10_000])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_gzip_whole_or_in_members(encoding, size):
    raw = CSV.encode(encoding)
    for packed in (gzip.compress(raw), gzip.compress(raw[:30]) + gzip.compress(raw[30:]) + bytes(9)):
        check(read_table(Trickle(packed, size), NAMES))


def test_gzip_files(tmp_path):
    path, text = tmp_path / "a.gz", b"t\n" + b"1\n" * 400_000
    path.write_bytes(gzip.compress(text))
    assert read_table(path, ["t"]).numbers("t").sum() == 400_000
    assert is_within(path, len(text)) and not is_within(path, len(text) - 1)
    path.write_bytes(gzip.compress(saved(of_rows(["t"], [2]))))
    assert read_table(path, ["t"]).numbers("t").tolist() == [2]
    for damaged in (gzip.compress(CSV.encode())[:-5], gzip.compress(CSV.encode())[:-8] + bytes(8)):
        path.write_bytes(damaged)
        for source in (path, io.BytesIO(damaged)):
            with pytest.raises(InputError, match="damaged or cut short"):
                read_table(source, NAMES)
