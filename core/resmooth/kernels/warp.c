/* The loops of gains/motion. Their twins in sideways.py define the results. */
#include <math.h>
#include <stddef.h>
#include <stdlib.h>

#include "clones.h"

static inline void cubic_weights(double t, double *w) {
    w[0] = t * (t * (1 - 0.5 * t) - 0.5), w[1] = t * t * (1.5 * t - 2.5) + 1;
    w[2] = t * (t * (2 - 1.5 * t) + 0.5), w[3] = t * t * (0.5 * t - 0.5);
}

#define WET(VALUE) ((VALUE) == (VALUE))

/* `padded` has a halo wider than any shift by two, and NaN on land. */
#define WARP(NAME, REAL)                                                                         \
    KERNEL void warp_##NAME(const REAL *padded, const float *shifts, REAL *out, size_t rows,     \
                            size_t columns, size_t halo, int is_cubic) {                         \
        const ptrdiff_t width = columns + 2 * halo;                                              \
        for (size_t i = 0, y = 0; y < rows; y++)                                                 \
            for (size_t x = 0; x < columns; x++, i++) {                                          \
                const REAL *here = padded + (y + halo) * width + x + halo;                       \
                double dy = shifts[i], dx = shifts[rows * columns + i];                          \
                out[i] = *here;                                                                  \
                if (!WET(*here) || (dy == 0 && dx == 0)) continue;                               \
                /* Walk there, and stop at the last step that no land has barred. */             \
                const int steps = (int)(fabs(dy) > fabs(dx) ? fabs(dy) : fabs(dx)) + 1;          \
                int done = 0;                                                                    \
                for (ptrdiff_t j = 0, k = 0; done < steps; done++) {                             \
                    const double part = (done + 1.0) / steps;                                    \
                    const ptrdiff_t to_j = (ptrdiff_t)(part * dy + 64.5) - 64;                   \
                    const ptrdiff_t to_k = (ptrdiff_t)(part * dx + 64.5) - 64;                   \
                    if (!WET(here[to_j * width + to_k])) break;                                  \
                    if (!WET(here[j * width + to_k]) && !WET(here[to_j * width + k])) break;     \
                    j = to_j, k = to_k;                                                          \
                }                                                                                \
                if (steps - done > 2) {                                                          \
                    out[i] = NAN;                                                                \
                    continue;                                                                    \
                }                                                                                \
                if (done < steps) dy *= (double)done / steps, dx *= (double)done / steps;        \
                const ptrdiff_t j = (ptrdiff_t)(dy + 64) - 64, k = (ptrdiff_t)(dx + 64) - 64;    \
                const REAL *corner = here + j * width + k;                                       \
                const double v = dy - j, u = dx - k;                                             \
                double value = NAN;                                                              \
                if (is_cubic) {                                                                  \
                    double wy[4], wx[4];                                                         \
                    cubic_weights(v, wy), cubic_weights(u, wx), value = 0;                       \
                    for (int a = 0; a < 4; a++) {                                                \
                        const REAL *p = corner + (a - 1) * width - 1;                            \
                        value += wy[a] * ((wx[0] * p[0] + wx[1] * p[1]) +                        \
                                          (wx[2] * p[2] + wx[3] * p[3]));                        \
                    }                                                                            \
                }                                                                                \
                if (!WET(value)) { /* Linear, in the wet corners that touch the nearest. */      \
                    const double values[4] = {corner[0], corner[1], corner[width],               \
                                              corner[width + 1]};                                \
                    const double shares[4] = {(1 - v) * (1 - u), (1 - v) * u, v * (1 - u), v * u}; \
                    const int near = 2 * (v >= 0.5) + (u >= 0.5);                                \
                    const int apart = !WET(values[near ^ 1]) && !WET(values[near ^ 2]);          \
                    double total = 0, weight = 0;                                                \
                    for (int c = 0; c < 4; c++)                                                  \
                        if (WET(values[c]) && !(apart && c == (near ^ 3)))                       \
                            total += shares[c] * values[c], weight += shares[c];                 \
                    value = weight > 0 ? total / weight : *here;                                 \
                }                                                                                \
                out[i] = value;                                                                  \
            }                                                                                    \
    }

WARP(f, float)
WARP(d, double)

static inline float known(float value) { return WET(value) ? value : 0; }

/* The three inputs have a halo of one, and `out` arrives as zeros. */
KERNEL int compare_f(const float *target, const float *moved, const float *still, float *out,
                     size_t rows, size_t columns) {
    const size_t width = columns + 2, half = (columns + 1) / 2, cells = (rows + 1) / 2 * half;
    float *restrict terms = calloc(10 * width, sizeof(float));
    if (!terms) return 0;
    for (size_t row = 0; row < rows; row++) {
        const size_t first = (row + 1) * width + 1;
        const float *a = target + first, *b = moved + first, *c = still + first;
        const float *a_up = a - width, *b_up = b - width, *a_left = a - 1, *b_left = b - 1;
#pragma GCC ivdep
        for (size_t i = 0; i < columns; i++) {
            const float none = 0 * (a[i] + b[i]);
            const float gy = known(((a[i + width] + b[i + width]) - (a_up[i] + b_up[i])) / 4 + none);
            const float gx = known(((a[i + 1] + b[i + 1]) - (a_left[i] + b_left[i])) / 4 + none);
            const float y = known(a[i] + none), z = known(b[i] + none), x = known(c[i] + none);
            float *term = terms + i;
            term[0] = gy * gy, term[width] = gy * gx, term[2 * width] = gx * gx;
            term[3 * width] = gy * (y - z), term[4 * width] = gx * (y - z);
            term[5 * width] = y * y, term[6 * width] = y * z, term[7 * width] = z * z;
            term[8 * width] = y * x, term[9 * width] = x * x;
        }
        for (size_t k = 0; k < 10; k++) {
            float *restrict sums = out + k * cells + row / 2 * half;
            for (size_t i = 0; i < half; i++)
                sums[i] += terms[k * width + 2 * i] + terms[k * width + 2 * i + 1];
        }
    }
    free(terms);
    return 1;
}
