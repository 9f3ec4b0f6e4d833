/* The loops that NumPy needs several passes for. Each has a twin in portable.py that gives the
   same bits, so build without -ffast-math and with -ffp-contract=off. */
#include <math.h>
#include <stddef.h>

#include "clones.h"

/* Independent running extremes, which compilers vectorise where they would not a single one. */
#define LANES 32

int interface_version(void) { return 3; }

#define SHUFFLES(SIZE)                                                                           \
    KERNEL void unshuffle_##SIZE(const uint8_t *restrict planes, uint8_t *restrict values,       \
                                 size_t count) {                                                 \
        for (size_t i = 0; i < count; i++)                                                       \
            for (int byte = 0; byte < SIZE; byte++)                                              \
                values[SIZE * i + byte] = planes[byte * count + i];                              \
    }                                                                                            \
    KERNEL void shuffle_##SIZE(const uint8_t *restrict values, uint8_t *restrict planes,         \
                               size_t count) {                                                   \
        for (size_t i = 0; i < count; i++)                                                       \
            for (int byte = 0; byte < SIZE; byte++)                                              \
                planes[byte * count + i] = values[SIZE * i + byte];                              \
    }

#define POINTWISE(NAME, REAL)                                                                    \
    KERNEL void mark_missing_##NAME(REAL *values, size_t count, double one, double other) {      \
        const REAL a = one, b = other;                                                           \
        for (size_t i = 0; i < count; i++)                                                       \
            values[i] = (values[i] == a) | (values[i] == b) ? (REAL)NAN : values[i];             \
    }                                                                                            \
    KERNEL void fill_missing_##NAME(REAL *values, size_t count, double marker) {                 \
        const REAL fill = marker;                                                                \
        for (size_t i = 0; i < count; i++)                                                       \
            values[i] = values[i] != values[i] ? fill : values[i];                               \
    }                                                                                            \
    KERNEL void extents_##NAME(const REAL *values, size_t steps, size_t points, double *out) {   \
        for (size_t t = 0; t < steps; t++, values += points) {                                   \
            REAL low = INFINITY, high = -INFINITY;                                               \
            size_t i = 0;                                                                        \
            if (points >= 4 * LANES) {                                                           \
                REAL lows[LANES], highs[LANES];                                                  \
                for (int k = 0; k < LANES; k++) lows[k] = low, highs[k] = high;                  \
                for (; i + LANES <= points; i += LANES)                                          \
                    for (int k = 0; k < LANES; k++) {                                            \
                        const REAL value = values[i + k];                                        \
                        lows[k] = value < lows[k] ? value : lows[k];                             \
                        highs[k] = value > highs[k] ? value : highs[k];                          \
                    }                                                                            \
                for (int k = 0; k < LANES; k++) {                                                \
                    low = lows[k] < low ? lows[k] : low;                                         \
                    high = highs[k] > high ? highs[k] : high;                                    \
                }                                                                                \
            }                                                                                    \
            for (; i < points; i++) {                                                            \
                low = values[i] < low ? values[i] : low;                                         \
                high = values[i] > high ? values[i] : high;                                      \
            }                                                                                    \
            out[2 * t] = low <= high ? -low : NAN;                                               \
            out[2 * t + 1] = low <= high ? high : NAN;                                           \
        }                                                                                        \
    }

/* One step at one point. The largest correction is tracked by its bits, as an integer maximum
   vectorises and orders magnitudes the same way. */
#define STEP(GAIN, RESULT)                                                                       \
    for (size_t i = 0; i < points; i++) {                                                        \
        const double correction = carry[i] * (GAIN);                                             \
        const union { float size; int32_t bits; } seen = {fabsf((float)correction)};             \
        largest.bits = seen.bits > largest.bits ? seen.bits : largest.bits;                      \
        carry[i] = correction + increments[row + i];                                             \
        out[row + i] = (RESULT);                                                                 \
    }

#define MIXED(NAME, STATE, INCREMENT)                                                            \
    KERNEL size_t zero_missing_##NAME(const STATE *restrict analysis,                            \
                                      INCREMENT *restrict increments, size_t count) {            \
        size_t found = 0;                                                                        \
        for (size_t i = 0; i < count; i++) {                                                     \
            const int missing = increments[i] != increments[i];                                  \
            found += missing & (analysis[i] == analysis[i]);                                     \
            increments[i] = missing ? 0 : increments[i];                                         \
        }                                                                                        \
        return found;                                                                            \
    }                                                                                            \
    KERNEL double sweep_##NAME(const STATE *restrict analysis,                                   \
                               const INCREMENT *restrict increments,                             \
                               const double *restrict gains, size_t gains_per_step,              \
                               size_t gain_stride, double *restrict carry, STATE *restrict out,  \
                               size_t steps, size_t points) {                                    \
        union { float size; int32_t bits; } largest = {0};                                       \
        for (size_t t = steps; t--;) {                                                           \
            const size_t row = t * points;                                                       \
            const double *gain = gains + t * gain_stride, same = gain[0];                        \
            if (analysis && gains_per_step == 1) STEP(same, analysis[row + i] + correction)      \
            else if (analysis) STEP(gain[i], analysis[row + i] + correction)                     \
            else if (gains_per_step == 1) STEP(same, correction)                                 \
            else STEP(gain[i], correction)                                                       \
        }                                                                                        \
        return largest.size;                                                                     \
    }

SHUFFLES(2)
SHUFFLES(4)
SHUFFLES(8)
POINTWISE(f, float)
POINTWISE(d, double)
MIXED(ff, float, float)
MIXED(fd, float, double)
MIXED(df, double, float)
MIXED(dd, double, double)
