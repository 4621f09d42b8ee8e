/* From what users hear to soft bits, by a table for each axis. */

#include "kernel.h"

/* The table covers amplitudes up to this, in so many steps. */
#define AMPLITUDE 4.0f
#define STEPS 4096
typedef float Soft __attribute__((vector_size(4 * sizeof(float)), aligned(4), may_alias));

/* `count` bits for some users in a row. Each user's samples and soft bits lie a stride after the last one's. */
typedef struct {
    int64_t first_user, users, count, bits, repeat;
    const Complex *heard;
    int64_t heard_stride;
    float *soft;
    int64_t soft_stride;
} Burst;

HELPER Complex sum_of(const Complex *samples, int64_t count) {
    Complex even = samples[0], odd = {0, 0};
    for (int64_t at = 1; at + 1 < count; at += 2) {
        odd += samples[at];
        even += samples[at + 1];
    }
    if (count % 2 == 0)
        odd += samples[count - 1];
    return even + odd;
}

HELPER void demap_burst(float *soft, const Complex *heard, Burst burst, Complex equaliser, float sinr,
                        const Soft *table) {
    Complex to_steps = equaliser * (STEPS / 2 / AMPLITUDE / burst.repeat);
    Complex turned = {-to_steps[1], to_steps[0]};
    float certainty = sinr * burst.repeat;
    for (int64_t bit = 0; bit < burst.count; bit += burst.bits, heard += burst.repeat) {
        Complex symbol = sum_of(heard, burst.repeat);
        Complex steps = to_steps * symbol[0] + turned * symbol[1] + STEPS / 2.0f;
        /* Each axis writes four, of which the next overwrites what is too much. The last ones go by way of `spare`. */
        float spare[8];
        bool is_near_end = bit + 8 > burst.count;
        float *out = is_near_end ? spare : soft + bit;
        *(Soft *)out = table[clipped(steps[0], STEPS - 1)] * certainty;
        *(Soft *)(out + burst.bits / 2) = table[clipped(steps[1], STEPS - 1)] * certainty;
        if (is_near_end)
            memcpy(soft + bit, spare, LEAST(burst.bits, burst.count - bit) * sizeof(float));
    }
}

/* `equalisers` and `sinr` are by user, and `tables` by [bits an axis less one, step]. */
KERNEL demap(const Burst *bursts, int64_t count, const Complex *equalisers, const double *sinr,
             const Soft (*tables)[STEPS]) {
    for (const Burst *its_burst = bursts; its_burst < bursts + count; its_burst++) {
        Burst burst = *its_burst;
        const Soft *table = tables[burst.bits / 2 - 1];
        for (int64_t row = 0; row < burst.users; row++) {
            int64_t user = burst.first_user + row;
            const Complex *heard = burst.heard + row * burst.heard_stride;
            demap_burst(burst.soft + row * burst.soft_stride, heard, burst, equalisers[user], sinr[user], table);
        }
    }
    return 0;
}
