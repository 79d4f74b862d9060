"""C from the two descriptions that hac's machine code comes from, so that no algorithm is written twice.

`listings` turns a generated function into C, and `statements` with `expressions` a kernel's Python source.
`program` puts them together for one set of records, and is where to start reading.
"""
