"""The few functions that are written in C: what Python has built in, and the two loops of hand-made vector code."""

import re

from hac.native.code import LANES

_TEXT = """
/* Unlike fmax, it keeps a NaN in a. */
static double larger(double a, double b) { return b > a ? b : a; }

/* Unlike fmin, it keeps a NaN in a. */
static double smaller(double a, double b) { return b < a ? b : a; }

static double square(double x) { return x * x; }

/* The remainder that has the sign of b. */
static double modulo(double a, double b)
{
    const double rest = fmod(a, b);
    return rest != 0.0 && (rest < 0.0) != (b < 0.0) ? rest + b : rest;
}

static uint64_t bits_of(double x)
{
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

static double from_bits(uint64_t bits)
{
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* c = a b, for matrices that are stored row by row. */
static void multiply(const double *a, const double *b, double *c, long rows, long inner, long columns)
{
    for (long i = 0; i < rows; i++) {
        for (long j = 0; j < columns; j++) {
            double sum = 0.0;
            for (long k = 0; k < inner; k++) sum += a[i * inner + k] * b[k * columns + j];
            c[i * columns + j] = sum;
        }
    }
}

/* Sums the samples' deviations from the first: the lower triangle of their products, then themselves. */
static void scatter(const double *blocks, double *out, long rows, long samples, long stride)
{
    for (long i = 0; i < (rows + 1) * rows; i++) out[i] = 0.0;
    for (long k = 1; k < samples; k++) {
        const double *sample = blocks + k / LANES * stride * LANES + k % LANES;
        for (long i = 0; i < rows; i++) {
            const double deviation = sample[i * LANES] - blocks[i * LANES];
            for (long j = 0; j <= i; j++) out[i * rows + j] += deviation * (sample[j * LANES] - blocks[j * LANES]);
            out[rows * rows + i] += deviation;
        }
    }
}
""".replace("LANES", str(LANES))

HELPERS: dict[str, str] = {
    re.findall(r"static \w+ (\w+)", text)[0]: text for text in _TEXT.strip().split("\n\n")
}
