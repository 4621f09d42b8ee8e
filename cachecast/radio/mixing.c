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

/* `totals` are by [output, time]. */
typedef struct {
    Complex *totals;
    int64_t outputs, inputs, length;
} Sum;

HELPER void add_sum(Sum sum, const Complex *gains, const Complex *const *rows) {
    Complex *totals = sum.totals;
    for (int64_t output = 0; output < sum.outputs; output++, totals += sum.length, gains += sum.inputs) {
        int64_t time = 0;
        for (; time + SAMPLES_AT_ONCE <= sum.length; time += SAMPLES_AT_ONCE)
            add_groups(totals, gains, rows, sum.inputs, time);
        for (; time < sum.length; time++)
            for (int64_t input = 0; input < sum.inputs; input++)
                totals[time] += times(gains[input], rows[input][time]);
    }
}

/* Each sum's `gains`, by [output, input], follow those of the sum before it, and so do its `rows`. */
KERNEL mix(const Sum *sums, int64_t count, const Complex *gains, const Complex *const *rows) {
    for (const Sum *sum = sums; sum < sums + count; sum++) {
        add_sum(*sum, gains, rows);
        gains += sum->outputs * sum->inputs;
        rows += sum->inputs;
    }
    return 0;
}
