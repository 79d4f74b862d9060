import io
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from hac.errors import InputError
from hac.tables.table import read_table
from tests.tables.books import edited, of_rows, of_xml, saved, with_texts, words


def read(content, names=("t", "x"), **options):
    return read_table(io.BytesIO(content), names, **options)


@pytest.mark.parametrize("decimal", [None, ","])
@pytest.mark.parametrize("kind", ["workbook", "frame"])
def test_a_stored_number_is_never_read_again_as_text(kind, decimal):
    values = [1.141, "1,5", 1.378, 2, Decimal("1.625"), None]
    rows = [[t + 1.125, x] for t, x in enumerate(values)]
    source = pd.DataFrame(rows, columns=["t", "x"])
    if kind == "workbook":
        source = io.BytesIO(saved(of_rows(["t", "x"], *rows)))
    table = read_table(source, ["t", "x"], decimal=decimal)
    np.testing.assert_array_equal(table.numbers("x"), [1.141, 1.5, 1.378, 2, 1.625, np.nan])
    np.testing.assert_array_equal(table.numbers("t"), np.arange(6) + 1.125)


def test_stored_numbers_do_not_settle_what_a_typed_one_means():
    with pytest.raises(InputError, match=r"row 3.*1\.234 or 1234"):
        read(saved(of_rows(["t", "x"], [0, 1.5], [1, "1,234"]))).numbers("x")


def test_cells_are_what_openpyxl_reads():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(40, 3)) * 10.0 ** rng.integers(-30, 30, (40, 3))
    content = saved(
        of_rows(["t", None, "x", "é <&>"], *([a, b, c, f"n{i} <&>"] for i, (a, b, c) in enumerate(numbers)))
    )
    t, _, x, names = zip(*list(openpyxl.load_workbook(io.BytesIO(content)).active.values)[1:], strict=True)
    table = read(content, ["t", "x", "é <&>"])
    assert (table.numbers("t").tolist(), table.numbers("x").tolist()) == (list(t), list(x))
    assert table.labels("é <&>") == list(names)


def test_prefixed_tags_rich_text_and_cells_with_no_address():
    name = "<r><t>x</t></r><r><t>y</t></r><rPh><t>reading aid</t></rPh>"
    rows = f'<row>{words("t")}<c t="inlineStr"><is>{name}</is></c></row><row><c><v>1</v></c><c><v>2.5</v></c></row>'
    rows += '<x:row r="9"><x:c r="B9"><x:v>1E-3</x:v></x:c></x:row>'
    table = read(of_xml(rows), ["t", "xy"])
    assert (table.rows, table.numbers("xy").tolist()) == ([2, 9], [2.5, 0.001])


def test_shared_texts():
    rows = "".join(f'<row><c t="s"><v>{i}</v></c><c><v>1</v></c></row>' for i in (1, 0, 0))
    assert read(with_texts("<si><t>pump</t></si><si><t>t</t></si>", rows), ["t"]).labels("t") == ["pump"] * 2


def test_a_formula_with_no_stored_value_is_named():
    content = saved(of_rows(["t", "x", "y"], [0, 1, "=A2"], [1, "=B2+1"], [2, 3]))
    with pytest.raises(InputError, match="row 3, column 'x' is a formula with no stored value"):
        read(content)
    assert read(content, ["t"]).numbers("t").tolist() == [0, 1, 2]


def test_stored_values_of_formulas_are_read_unless_they_only_hold_the_place():
    def book(*cells):
        return of_xml(
            f"<row>{words('t', 'x')}</row>" + "".join(f"<row><c><v>1</v></c>{c}</row>" for c in cells)
        )

    zero, two, blank = "<c><f>A2</f><v>0</v></c>", "<c><f>A3</f><v>2</v></c>", '<c t="str"><f>""</f><v/></c>'
    np.testing.assert_array_equal(read(book(zero, two, blank)).numbers("x"), [0, 2, np.nan])
    with pytest.raises(InputError, match="no stored value"):
        read(book(zero, zero))


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_visible_sheet_wins_over_a_hidden_one(state):
    book = of_rows(["t", "x", "old"], [0, 1, 1])
    shown = book.create_sheet("shown")
    shown.append(["t", "x"])
    shown.append([0, 2])
    book.worksheets[0].sheet_state, book.active = state, 1
    table = read(saved(book))
    assert (table.numbers("x").tolist(), table.notes) == ([2], ())
    assert "hidden sheet" in read(saved(book), ["old"]).notes[0]


@pytest.mark.parametrize(("mac", "serial"), [(False, 45322.5), (True, 43860.5)])
def test_a_date_that_lost_its_format_is_still_a_date(mac, serial):
    book = of_rows(["t"], [serial], [datetime(2024, 2, 1)], [serial + 2])
    book.epoch = CALENDAR_MAC_1904 if mac else book.epoch
    times = read(saved(book), ["t"]).times("t") - datetime(2024, 2, 1, tzinfo=UTC).timestamp()
    assert (times / 3600).tolist() == [-12, 0, 36]


def test_east_asian_date_formats():
    book = of_rows(["t"], [45322])
    book.active["A2"].number_format = "0.00"
    content = edited(book, "xl/styles.xml", lambda text: text.replace('numFmtId="2"', 'numFmtId="31"'))
    assert read(content, ["t"]).times("t").tolist() == [datetime(2024, 1, 31, tzinfo=UTC).timestamp()]
