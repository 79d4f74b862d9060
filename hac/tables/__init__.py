"""The one reader of users' tables and TOML files.

For a `table`, a `source` gives bytes, `text` or `workbook` gives rows, and `layout` and `cells` say what they mean.
"""
