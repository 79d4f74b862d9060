"""Machine code: equations become native functions, and algorithms become kernels that call them."""
