/* The friction drive with its PI loop and EKF, written out by hand with the arithmetic that hac does for
   each sample: drawing the noise, the totals, the outlier gate, the innovation tallies and the failure test.
   It uses the Jacobian's zeros and the covariance's symmetry. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define LANES 64
#define UNROLL _Pragma("GCC unroll 8")
static const double r1 = 0.0315, r2 = 0.35, B1 = 6.36e-3, B2 = 0.625, J1 = 9.9225e-4, J2 = 12.25, dt = 0.01;
static const int used[5][5] = {{1, 1, 1, 0, 0}, {1, 1, 1, 0, 0}, {1, 1, 1, 1, 0}, {0, 0, 0, 1, 0}, {1, 1, 1, 0, 1}};

static inline double real(uint64_t bits) { double x; memcpy(&x, &bits, 8); return x; }
static inline uint64_t bits_of(double x) { uint64_t bits; memcpy(&bits, &x, 8); return bits; }

static void normals(uint64_t *restrict keys, double *restrict a, double *restrict b) {
    const uint64_t one = 0x3FF0000000000000, root_half = 0x3FE6A09E667F3BCD;
    for (int i = 0; i < LANES; i++) {
        uint64_t z = keys[i] += 0x9E3779B97F4A7C15;
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
        z = (z ^ z >> 27) * 0x94D049BB133111EB;
        z ^= z >> 31;
        uint64_t u = bits_of(real(z >> 24 << 12 | one) - (1 - 0x1p-41)) + (one - root_half);
        double e = real(u >> 52 | 0x4330000000000000) - (0x1p52 + 1023), m = real((u & 0xFFFFFFFFFFFFF) + root_half);
        double t = (m - 1) / (m + 1), q = t * t;
        double radius = sqrt(-2 * (e * M_LN2 + t * (2 + q * (2. / 3 + q * (2. / 5 + q * (2. / 7 + q * (2. / 9 + q * (2. / 11))))))));
        double x = (real(z << 40 >> 12 | one) - (1.5 - 0x1p-25)) * M_PI_2;
        q = x * x;
        double s = x * (1 + q * (-1. / 6 + q * (1. / 120 + q * (-1. / 5040 + q * (1. / 362880 - q * (1. / 39916800))))));
        double c = 1 + q * (-1. / 2 + q * (1. / 24 + q * (-1. / 720 + q * (1. / 40320 - q * (1. / 3628800)))));
        double s2 = 2 * s * c, c2 = 1 - 2 * s * s;
        a[i] = radius * (2 * s2 * c2);
        b[i] = radius * (1 - 2 * s2 * s2);
    }
}

static inline void step(double *x, double u) {
    double slip = r1 * x[0] - r2 * x[1], force = x[2] * slip;
    x[0] += dt / J1 * (u - force * r1 - B1 * x[0]);
    x[1] += dt / J2 * (force * r2 - B2 * x[1]);
    x[2] -= dt * x[3] * force * slip;
    x[4] += dt * force * slip;
    if (x[2] < 0) x[2] = 0;
}

/* `start` holds the filter's mean and covariance after the first reading, and then that reading of w2. */
void run(long steps, uint64_t *keys, const double *start, double *out) {
    const double Q[5] = {0.1, 0.001, 0, 0, 0}, R[2] = {33.33, 0.33};
    double plant[5] = {0, 0, 10, 1e-6, 0}, x[5], P[5][5], y[2] = {0, start[30]}, integral = 0;
    double noise[4][LANES], totals[4] = {0}, tally[2][6] = {{0}};
    memcpy(x, start, sizeof x);
    memcpy(P, start + 5, sizeof P);
    for (long k = 0; k < steps; k++) {
        double error = 20 - y[1], u = 0.0048 * error + integral;
        integral += dt * 0.0048 * error;
        totals[0] += dt * (plant[1] - 20) * (plant[1] - 20);
        totals[1] += dt * r2 * plant[1];
        totals[2] += dt * B2 * plant[1] * plant[1];
        totals[3] += dt * u * plant[0];
        step(plant, u);
        if (k % LANES == 0) normals(keys, noise[0], noise[1]), normals(keys, noise[2], noise[3]);
        UNROLL for (int j = 0; j < 2; j++) y[j] = plant[j] + sqrt(R[j]) * noise[1 + j][k % LANES];

        double s = r1 * x[0] - r2 * x[1], a = x[2], m = x[3], FP[5][5];
        const double F[5][5] = {
            {1 - dt / J1 * (a * r1 * r1 + B1), dt / J1 * r1 * r2 * a, -dt / J1 * r1 * s, 0, 0},
            {dt / J2 * r1 * r2 * a, 1 - dt / J2 * (a * r2 * r2 + B2), dt / J2 * r2 * s, 0, 0},
            {-2 * dt * r1 * a * m * s, 2 * dt * r2 * a * m * s, 1 - dt * m * s * s, -dt * a * s * s, 0},
            {0, 0, 0, 1, 0},
            {2 * dt * r1 * a * s, -2 * dt * r2 * a * s, dt * s * s, 0, 1}};
        step(x, u);
        UNROLL for (int i = 0; i < 5; i++) UNROLL for (int j = 0; j < 5; j++) {
            double sum = -0.0;
            UNROLL for (int l = 0; l < 5; l++) if (used[i][l]) sum += F[i][l] * (l > j ? P[l][j] : P[j][l]);
            FP[i][j] = sum;
        }
        UNROLL for (int i = 0; i < 5; i++) UNROLL for (int j = 0; j <= i; j++) {
            double sum = i == j && Q[i] ? Q[i] : -0.0;
            UNROLL for (int l = 0; l < 5; l++) if (used[j][l]) sum += FP[i][l] * F[j][l];
            P[i][j] = sum;
        }
        UNROLL for (int j = 0; j < 2; j++) {
            double precision = 1 / (P[j][j] + R[j]), e = y[j] - x[j], z = e * sqrt(precision), column[5];
            if (!(fabs(z) <= 10)) continue;
            tally[j][0] += 1, tally[j][1] += z, tally[j][2] += z * z, tally[j][3] += z * tally[j][4];
            tally[j][4] = z, tally[j][5] += z > 4 ? 4 : z < -4 ? -4 : z;
            UNROLL for (int i = 0; i < 5; i++) column[i] = i > j ? P[i][j] : P[j][i];
            UNROLL for (int i = 0; i < 5; i++) {
                double gain = column[i] * precision;
                x[i] += gain * e;
                UNROLL for (int l = 0; l <= i; l++) P[i][l] -= gain * column[l];
            }
        }
        if (x[2] < 0) x[2] = 0;
        if (x[3] < 0) x[3] = 0;
        if (!(plant[2] > 0.5 && plant[4] < 1e8)) break;
    }
    memcpy(out, x, sizeof x);
    memcpy(out + 5, totals, sizeof totals);
    memcpy(out + 9, tally, sizeof tally);
}
