/* The pump by Euler's method at 1 s, written by hand for the compiler to vectorise, with hac's limits and
   failure tests. A block is 11 states, then the time and the mode of failure, by 64 samples. */
#ifdef __AVX512F__
#pragma GCC target("prefer-vector-width=512")
#endif
#include <math.h>

#define LANES 64
static inline double above(double x, double low) { return x < low ? low : x; }

static void step(double (*restrict x)[LANES], double time) {
    const double omega_s = 376.99112, p_s = 239179, p_d = 928654, T_a = 290;
    for (int i = 0; i < LANES; i++) {
        double w = x[0][i], Qi = x[1][i], T_t = x[2][i], T_r = x[3][i], T_o = x[4][i];
        double A = x[5][i], r_t = x[6][i], r_r = x[7][i], w2 = w * w;
        double slip = above((omega_s - w) * (1 / omega_s), -1);
        slip = slip > 1 ? 1 : slip;
        double resistance = 0.36 * slip + 0.076, reactance = omega_s * 6.3e-4 * slip;
        double torque = 3 * 0.076 * 1.25 * 1.25 * omega_s * slip / (resistance * resistance + reactance * reactance);
        double Q = above(Qi - 1e-10 * sqrt(p_d - p_s), 0), rise = p_s - p_d + A * w2 + 17984.6 * w * Qi;
        double load = 0.00149204 * w2 + 5.77703 * w * Q - 9179.4 * Q * Q;
        x[0][i] = w + (torque - (0.008 + r_t + r_r) * w - load) * (1 / 50.);
        x[1][i] = Qi + (8.24123e-5 * copysign(sqrt(fabs(rise)), rise) - Qi) * (1 / 5.);
        x[2][i] = above(T_t + (r_t * w2 - 0.0026 * (T_t - T_o) - 0.0034 * (T_t - T_a)) * (1 / 7.3), 0);
        x[3][i] = above(T_r + (r_r * w2 - 0.020 * (T_r - T_o) - 0.0018 * (T_r - T_a)) * (1 / 2.4), 0);
        x[4][i] = above(T_o + ((T_t - T_o) + 3 * (T_r - T_o) - 1.5 * (T_o - T_a)) * (1 / 8000.), 0);
        x[5][i] = above(A - x[8][i] * Qi * Qi, 0);
        x[6][i] = above(r_t + x[9][i] * r_t * w2, 0);
        x[7][i] = above(r_r + x[10][i] * r_r * w2, 0);
        double mode = x[4][i] >= 350 ? 3 : -1;
        mode = x[3][i] >= 370 ? 2 : mode;
        mode = x[2][i] >= 370 ? 1 : mode;
        mode = x[5][i] <= 9.5 ? 0 : mode;
        double end = x[11][i], now = mode >= 0 ? time : INFINITY;
        x[12][i] += end == INFINITY ? mode - x[12][i] : 0;
        x[11][i] = now < end ? now : end;
    }
}

void run(long blocks, long steps, double (*x)[13][LANES]) {
    for (long b = 0; b < blocks; b++)
        for (long k = 1; k <= steps; k++) step(x[b], k);
}
