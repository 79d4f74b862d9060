"""Workbooks whose XML is written by hand, as programs other than openpyxl write it."""

import io
import zipfile

import openpyxl

SHEET = "xl/worksheets/sheet1.xml"
_MAIN = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'


def saved(book):
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def of_rows(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def edited(book, part, change):
    """The workbook's bytes, with one part's text changed."""
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(saved(book))) as old,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(old.read(name).decode()) if name == part else old.read(name))
    return stream.getvalue()


def of_xml(rows, book=None):
    sheet = f"<worksheet {_MAIN}><sheetData>{rows}</sheetData></worksheet>"
    return edited(book or of_rows(["a"]), SHEET, lambda _: sheet)


def with_texts(texts, rows):
    """A workbook whose cells refer to a shared list of texts, as Excel's do."""
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    entry = f'<Override PartName="/xl/texts.xml" ContentType="{kind}"/></Types>'
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(of_xml(rows))) as old,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</Types>", entry.encode()))
        new.writestr("xl/texts.xml", f"<sst {_MAIN}>{texts}</sst>")
    return stream.getvalue()


def words(*names):
    return "".join(f'<c t="inlineStr"><is><t>{name}</t></is></c>' for name in names)
