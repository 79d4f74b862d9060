"""Sums across the samples of blocks, which `Code`, working sample by sample, cannot write."""

import functools
import itertools

from hac.native.code import LANES
from hac.native.link import Native, link

_VECTOR = "<8 x double>"


@functools.cache
def scatter(rows: int, samples: int, stride: int) -> Native:
    """f(blocks, out) sums the samples' deviations from the first, and their products, over `rows` rows.

    `out` has rows + 1 rows of that length: the lower triangle of the products, and then the plain sums.
    Each block takes up `stride` rows. Samples are read in eights, so those that round the count up must
    equal the first.
    """
    lines = [f"; scatter {rows} {samples} {stride}"]  # by which the export to C knows it
    lines.append(f"declare double @llvm.vector.reduce.fadd.v8f64(double, {_VECTOR})")
    lines.append("define double @entry(ptr %blocks, ptr %out) nounwind {")

    def write(text: str) -> str:
        lines.append(f"%v{len(lines)} = {text}")
        return f"%v{len(lines) - 1}"

    def load(kind: str, row: int, sample: int) -> str:
        offset = (sample // LANES * stride + row) * LANES + sample % LANES
        return write(f"load {kind}, ptr {write(f'getelementptr double, ptr %blocks, i64 {offset}')}, align 8")

    def store_sum(terms: list[str], index: int) -> None:
        vector = functools.reduce(lambda a, b: write(f"fadd contract {_VECTOR} {a}, {b}"), terms)
        total = write(f"call reassoc double @llvm.vector.reduce.fadd.v8f64(double -0.0, {_VECTOR} {vector})")
        lines.append(f"store double {total}, ptr {write(f'getelementptr double, ptr %out, i64 {index}')}")

    deviations = []
    for i in range(rows):
        first = write(f"insertelement {_VECTOR} poison, double {load('double', i, 0)}, i32 0")
        first = write(f"shufflevector {_VECTOR} {first}, {_VECTOR} poison, <8 x i32> zeroinitializer")
        deviations.append(
            [write(f"fsub {_VECTOR} {load(_VECTOR, i, k)}, {first}") for k in range(0, samples, 8)]
        )
        store_sum(deviations[i], rows * rows + i)
    for j, i in itertools.combinations_with_replacement(range(rows), 2):
        pairs = zip(deviations[i], deviations[j], strict=True)
        store_sum([write(f"fmul contract {_VECTOR} {a}, {b}") for a, b in pairs], i * rows + j)
    return link("\n".join([*lines, "ret double 0.0", "}"]))
