"""Machine code: equations become native functions, and algorithms become kernels that call them.

`lower` writes formulas into `code`, `link` loads it, and `kernel` compiles the loops. Both are kept in the `cache`.
"""
