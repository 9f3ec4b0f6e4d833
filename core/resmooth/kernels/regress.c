/* The local regression of gains/regression.py: one small Cholesky solve for each point, with
   neighbouring points side by side in vector registers. portable.regress defines the result. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "clones.h"

#define LANES 4
#define ROWS 4 /* Matrix rows worked on at once, so that their sums hide each other's latency. */

typedef double lanes __attribute__((vector_size(LANES * sizeof(double)), aligned(8)));

#define LOAD(INTO, FROM)                                                                         \
    do {                                                                                         \
        if (width == LANES) memcpy(&(INTO), FROM, sizeof(lanes));                                \
        else memset(&(INTO), 0, sizeof(lanes)), memcpy(&(INTO), FROM, width * sizeof(double));   \
    } while (0)

/* `out` arrives as zeros. `offsets` are into a padded plane. Returns 0 if memory ran out. */
KERNEL int regress_d(const double *targets, const double *predictors, const double *changes,
                     double *out, size_t members, size_t carried, size_t rows, size_t columns,
                     size_t padded_rows, size_t padded_columns, const size_t *offsets, size_t size,
                     const double *tapers, double ridge) {
    /* A row for each patch point and one for the target: its members, then its Cholesky row. */
    const size_t stride = members + size, plane = rows * columns;
    const size_t padded_plane = padded_rows * padded_columns;
    lanes *work = aligned_alloc(sizeof(lanes), ((size + 1) * stride + size) * sizeof(lanes));
    if (!work) return 0;
    lanes *target = work + size * stride, *weights = target + members, *inverse = target + stride;

    for (size_t y = 0; y < rows; y++)
        for (size_t x = 0; x < columns; x += LANES) {
            const size_t width = columns - x < LANES ? columns - x : LANES;
            const size_t here = y * columns + x, corner = y * padded_columns + x;
            lanes power = {0};
            for (size_t m = 0; m < members; m++) {
                LOAD(target[m], targets + m * plane + here);
                power += target[m] * target[m];
            }
            if (power[0] + power[1] + power[2] + power[3] == 0) continue; /* land */
            for (size_t m = 0; m < members; m++)
                for (size_t j = 0; j < size; j++)
                    LOAD(work[j * stride + m], predictors + m * padded_plane + corner + offsets[j]);

            /* With the target as an extra row, factorising also substitutes forwards. */
            for (size_t j = 0; j < size; j++) {
                const lanes *column = work + j * stride;
                for (size_t first = j; first <= size; first += ROWS) {
                    lanes *row[ROWS], sum[ROWS];
                    size_t index[ROWS];
                    for (int r = 0; r < ROWS; r++) {
                        index[r] = first + r <= size ? first + r : size;
                        row[r] = work + index[r] * stride, sum[r] = (lanes){0};
                    }
                    for (size_t m = 0; m < members; m++)
                        for (int r = 0; r < ROWS; r++) sum[r] += row[r][m] * column[m];
                    for (int r = 0; r < ROWS; r++) sum[r] *= tapers[index[r] * size + j];
                    for (size_t k = members; k < members + j; k++)
                        for (int r = 0; r < ROWS; r++) sum[r] -= row[r][k] * column[k];
                    if (first == j)
                        for (int lane = 0; lane < LANES; lane++)
                            inverse[j][lane] = 1 / sqrt(ridge + (sum[0][lane] > 0 ? sum[0][lane] : 0));
                    for (int r = 0; r < ROWS; r++) row[r][members + j] = sum[r] * inverse[j];
                }
            }
            for (size_t j = size; j--;) {
                const lanes weight = weights[j] *= inverse[j];
                for (size_t k = 0; k < j; k++) weights[k] -= weight * work[j * stride + members + k];
            }
            for (size_t k = 0; k < carried; k++) {
                lanes total = {0}, change;
                for (size_t j = 0; j < size; j++) {
                    LOAD(change, changes + k * padded_plane + corner + offsets[j]);
                    total += weights[j] * change;
                }
                memcpy(out + k * plane + here, &total, width * sizeof(double));
            }
        }
    free(work);
    return 1;
}
