/* The two sums over members of gains/ensemble. Their twins in sideways.py define the results. */
#include <math.h>
#include <stdlib.h>

#include "clones.h"

/* One point's departures from its mean. Gives their sum of squares, or 0 if it has no spread. */
static inline double departures(const double *values, size_t members, size_t points, double least,
                                double *restrict out) {
    double mean = 0, squares = 0;
    for (size_t m = 0; m < members; m++) mean += out[m] = values[m * points];
    mean /= members;
    for (size_t m = 0; m < members; m++) out[m] -= mean, squares += out[m] * out[m];
    return squares > least * least * members * mean * mean ? squares : 0;
}

/* `out` arrives as zeros. Returns 0 if memory ran out. */
KERNEL int transform_d(const double *analysis, const int32_t *centres, const double *shares,
                       const double *weights, double *out, size_t members, size_t carried,
                       size_t points, double least) {
    double *restrict x = malloc((members + carried) * sizeof(double));
    if (!x) return 0;
    double *restrict total = x + members;
    for (size_t i = 0; i < points; i++) {
        if (!departures(analysis + i, members, points, least, x)) continue;
        const double *s = shares + 4 * i, *w[4];
        for (int c = 0; c < 4; c++) w[c] = weights + centres[4 * i + c] * members * carried;
        for (size_t k = 0; k < carried; k++) total[k] = 0;
        for (size_t m = 0, at = 0; m < members; m++, at += carried) {
            const double a = s[0] * x[m], b = s[1] * x[m], c = s[2] * x[m], d = s[3] * x[m];
            for (size_t k = 0; k < carried; k++)
                total[k] += (a * w[0][at + k] + b * w[1][at + k]) + (c * w[2][at + k] + d * w[3][at + k]);
        }
        for (size_t k = 0; k < carried; k++) out[k * points + i] = total[k];
    }
    free(x);
    return 1;
}

KERNEL int gather_d(const double *forecast, const double *changes, const int32_t *nearest,
                    const double *areas, double *sums, size_t members, size_t carried,
                    size_t points, double least, double wild) {
    const size_t width = members + carried;
    double *restrict row = malloc(width * sizeof(double));
    if (!row) return 0;
    for (size_t i = 0; i < points; i++) {
        const double squares = departures(forecast + i, members, points, least, row);
        if (!squares) continue;
        double mean = 0;
        for (size_t k = 0; k < carried; k++) mean += row[members + k] = changes[k * points + i];
        mean /= carried;
        if (!(mean * mean * members <= wild * wild * squares)) continue;
        double *restrict own = sums + nearest[i] * members * width;
        for (size_t m = 0; m < members; m++, own += width) {
            const double y = row[m] * areas[i] / squares;
            for (size_t k = 0; k < width; k++) own[k] += y * row[k];
        }
    }
    free(row);
    return 1;
}
