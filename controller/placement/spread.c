/* The cost of a set of holders after each exchange of a member, in single precision. */

#include "kernel.h"

/* So many sums are kept side by side, since the compiler may not reorder one long sum. */
#define SUMS 16

HELPER float cost_of_user(float heard, float per_copy, float least) {
    return LOG_OF_TWO / logarithm(heard * per_copy + least);
}

HELPER float mean_cost(const float *rest, const float *joining, int64_t users, float per_copy, float least) {
    float sums[SUMS] = {0};
    int64_t user = 0;
    for (; user + SUMS <= users; user += SUMS)
        for (int64_t at = 0; at < SUMS; at++)
            sums[at] += cost_of_user(rest[user + at] + joining[user + at], per_copy, least);
    float total = 0;
    for (; user < users; user++)
        total += cost_of_user(rest[user] + joining[user], per_copy, least);
    for (int64_t at = 0; at < SUMS; at++)
        total += sums[at];
    return total / users;
}

/* `costs` are by [leaving, joining]. `without_each` is by [place in the set, user], and `snr` by [transmitter, user].
 * The set has `count` members at the places `leaving`, and as many transmitters may be `joining`. */
KERNEL exchange(float *costs, const float *without_each, const float *snr, int64_t users, const int64_t *leaving,
                const int64_t *joining, int64_t count, int64_t copies, double least_sinr) {
    for (int64_t row = 0; row < count; row++)
        for (int64_t column = 0; column < count; column++)
            *costs++ = mean_cost(without_each + leaving[row] * users, snr + joining[column] * users, users,
                                 1.0f / copies, 1 + least_sinr);
    return 0;
}
