/* Weighted sums of rows of samples. */

#include "kernel.h"

/* A sum is worked out for so many vectors of so many samples at once, which stay in the processor's registers. */
#define VECTORS 4
#define SAMPLES_A_VECTOR 4
#define SAMPLES_AT_ONCE (VECTORS * SAMPLES_A_VECTOR)
typedef float Vector __attribute__((vector_size(SAMPLES_A_VECTOR * sizeof(Complex)), aligned(1), may_alias));

typedef struct {
    const Complex *const *rows;
    int64_t count;
} Rows;

HELPER void add_vectors(Complex *total, const Complex *gains, Rows inputs, int64_t time) {
    Vector by_real[VECTORS] = {0}, by_imaginary[VECTORS] = {0};
    for (int64_t input = 0; input < inputs.count; input++) {
        const Vector *samples = (const Vector *)(inputs.rows[input] + time);
        for (int64_t at = 0; at < VECTORS; at++) {
            by_real[at] += samples[at] * gains[input][0];
            by_imaginary[at] += samples[at] * gains[input][1];
        }
    }
    for (int64_t at = 0; at < VECTORS; at++) {
        Vector b = by_imaginary[at];
        Vector turned = (Vector){b[1], b[0], b[3], b[2], b[5], b[4], b[7], b[6]} * (Vector){-1, 1, -1, 1, -1, 1, -1, 1};
        ((Vector *)(total + time))[at] += by_real[at] + turned;
    }
}

/* `totals` are by [output, time], and `gains` by [output, input]. */
KERNEL mix(Complex *totals, int64_t outputs, int64_t length, const Complex *gains, const Complex *const *rows,
           int64_t count) {
    Rows inputs = {rows, count};
    for (int64_t output = 0; output < outputs; output++, totals += length, gains += count) {
        int64_t time = 0;
        for (; time + SAMPLES_AT_ONCE <= length; time += SAMPLES_AT_ONCE)
            add_vectors(totals, gains, inputs, time);
        for (; time < length; time++)
            for (int64_t input = 0; input < count; input++)
                totals[time] += times(gains[input], rows[input][time]);
    }
    return 0;
}
