/* Weighted sums of rows of samples. */

#include "kernel.h"

/* A sum is worked out for so many groups of samples at once, which stay in the processor's registers. */
#define GROUPS 4
#define SAMPLES_AT_ONCE (GROUPS * GROUP)

HELPER void add_groups(Complex *total, const Complex *gains, const Complex *const *rows, int64_t count, int64_t time) {
    Group by_real[GROUPS] = {0}, by_imaginary[GROUPS] = {0};
    for (int64_t input = 0; input < count; input++) {
        const Group *samples = (const Group *)(rows[input] + time);
        for (int64_t at = 0; at < GROUPS; at++) {
            by_real[at] += samples[at] * gains[input][0];
            by_imaginary[at] += samples[at] * gains[input][1];
        }
    }
    for (int64_t at = 0; at < GROUPS; at++)
        ((Group *)(total + time))[at] += by_real[at] + times_i(by_imaginary[at]);
}

/* `totals` are by [output, time], and `gains` by [output, input]. */
KERNEL mix(Complex *totals, int64_t outputs, int64_t length, const Complex *gains, const Complex *const *rows,
           int64_t count) {
    for (int64_t output = 0; output < outputs; output++, totals += length, gains += count) {
        int64_t time = 0;
        for (; time + SAMPLES_AT_ONCE <= length; time += SAMPLES_AT_ONCE)
            add_groups(totals, gains, rows, count, time);
        for (; time < length; time++)
            for (int64_t input = 0; input < count; input++)
                totals[time] += times(gains[input], rows[input][time]);
    }
    return 0;
}
