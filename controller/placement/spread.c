/* The search that swaps members between sets of holders. spread.py says what a set costs, and why. */

#include "kernel.h"

/* So many sums are kept side by side, since the compiler may not reorder one long sum. */
#define SUMS 16
#define LEAST_WORK_A_SET 100
#define LEAST_GAIN 1e-5
#define ROUGH_ERROR 3e-4
#define EXACT_ROOT_OF_HALF_AS_BITS 0x3fe6a09e667f3bcd
#define EXACT_LOG_OF_TWO 0.6931471805599453
#define EXACT_MANTISSA_BITS 52

typedef struct {
    int64_t users, copies;
    double least_sinr, tie;
    /* By [transmitter, user], in both precisions. */
    const double *snr;
    const float *rough_snr;
    /* Room for each of two sets, by [set, place, user]: what is heard of its other members. */
    double *rests;
    float *rough_rests;
    /* Room for a cost by [leaving, coming], and for the places of the members that each set has alone. */
    double *costs;
    int64_t *places;
} Search;

/* As `logarithm`, in double precision. */
HELPER double exact_logarithm(double value) {
    union {
        double value;
        int64_t bits;
    } near_one = {value};
    /* Processors shift signed numbers side by side only if those have 32 bits. */
    int32_t upper_half = (uint64_t)(near_one.bits - EXACT_ROOT_OF_HALF_AS_BITS) >> 32;
    int32_t exponent = upper_half >> (EXACT_MANTISSA_BITS - 32);
    near_one.bits -= (int64_t)exponent << EXACT_MANTISSA_BITS;
    double ratio = (near_one.value - 1) / (near_one.value + 1);
    double series = 0;
    for (int power = 21; power > 0; power -= 2)
        series = series * (ratio * ratio) + 2.0 / power;
    return exponent * EXACT_LOG_OF_TWO + ratio * series;
}

/* A set's cost, but for a factor that all sets share. Each user hears the `rest` and one more member. */
HELPER double cost(const double *rest, const double *member, Search search) {
    double per_copy = 1.0 / search.copies, least = 1 + search.least_sinr;
    double sums[SUMS] = {0};
    for (int64_t first = 0; first < search.users; first += SUMS)
        for (int64_t at = 0; at < LEAST(SUMS, search.users - first); at++)
            sums[at] += 1 / exact_logarithm((rest[first + at] + member[first + at]) * per_copy + least);
    double total = 0;
    for (int64_t at = 0; at < SUMS; at++)
        total += sums[at];
    return total;
}

/* The same in single precision, which is much quicker but differs between processors. It only picks the contenders. */
HELPER float rough_cost(const float *rest, const float *member, Search search) {
    float per_copy = 1.0f / search.copies, least = 1 + search.least_sinr;
    float sums[SUMS] = {0}, total = 0;
    int64_t user = 0;
    for (; user + SUMS <= search.users; user += SUMS)
        for (int64_t at = 0; at < SUMS; at++)
            sums[at] += 1 / logarithm((rest[user + at] + member[user + at]) * per_copy + least);
    for (; user < search.users; user++)
        total += 1 / logarithm((rest[user] + member[user]) * per_copy + least);
    for (int64_t at = 0; at < SUMS; at++)
        total += sums[at];
    return total;
}

/* Each is the members before a place plus those after it. Subtracting a near transmitter would lose a far one. */
HELPER void fill_rests(double *restrict rests, float *restrict rough, const int64_t *set, Search search) {
    int64_t users = search.users;
    double after[users];
    memset(rests, 0, users * sizeof(double));
    memset(after, 0, users * sizeof(double));
    for (int64_t place = 1; place < search.copies; place++)
        for (int64_t user = 0; user < users; user++)
            rests[place * users + user] = rests[(place - 1) * users + user] + search.snr[set[place - 1] * users + user];
    for (int64_t place = search.copies - 1; place >= 0; place--) {
        for (int64_t user = 0; user < users; user++) {
            rough[place * users + user] = rests[place * users + user] += after[user];
            after[user] += search.snr[set[place] * users + user];
        }
    }
}

/* Lists the places of the members of `set` that are not in `other`, and returns how many there are. */
HELPER int64_t list_own(int64_t *places, const int64_t *set, const int64_t *other, int64_t copies) {
    int64_t count = 0;
    for (int64_t place = 0; place < copies; place++) {
        bool is_shared = false;
        for (int64_t at = 0; at < copies; at++)
            is_shared |= other[at] == set[place];
        if (!is_shared)
            places[count++] = place;
    }
    return count;
}

/* Makes the best exchange of a member between two sets, if any helps. Each has `count` members of its own. */
HELPER bool swap(int64_t *one, int64_t *other, int64_t count, Search search) {
    int64_t users = search.users, second = search.copies * users;
    const int64_t *mine = search.places, *theirs = search.places + search.copies;
    fill_rests(search.rests, search.rough_rests, one, search);
    fill_rests(search.rests + second, search.rough_rests + second, other, search);
    double before = cost(search.rests, search.snr + one[0] * users, search) +
                    cost(search.rests + second, search.snr + other[0] * users, search);

    double least_rough = __builtin_inf();
    for (int64_t at = 0; at < count * count; at++) {
        int64_t leaving = mine[at / count], coming = theirs[at % count];
        search.costs[at] =
            rough_cost(search.rough_rests + leaving * users, search.rough_snr + other[coming] * users, search) +
            rough_cost(search.rough_rests + second + coming * users, search.rough_snr + one[leaving] * users, search);
        least_rough = LEAST(least_rough, search.costs[at]);
    }
    if (least_rough > before * (1 + ROUGH_ERROR))
        return false;

    double least = __builtin_inf();
    for (int64_t at = 0; at < count * count; at++) {
        int64_t leaving = mine[at / count], coming = theirs[at % count];
        if (search.costs[at] > least_rough * (1 + ROUGH_ERROR))
            search.costs[at] = __builtin_inf();
        else
            search.costs[at] = cost(search.rests + leaving * users, search.snr + other[coming] * users, search) +
                               cost(search.rests + second + coming * users, search.snr + one[leaving] * users, search);
        least = LEAST(least, search.costs[at]);
    }
    int64_t best = 0;
    while (search.costs[best] > least * (1 + search.tie))
        best++;
    if (search.costs[best] > before * (1 - LEAST_GAIN))
        return false;
    int64_t member = one[mine[best / count]];
    one[mine[best / count]] = other[theirs[best % count]];
    other[theirs[best % count]] = member;
    return true;
}

/* Tries each pair of `sets` in which one is unsettled, and marks those that change. It stops early once `most_work`
 * costs of a user are spent, and returns how many were. */
KERNEL sweep(int64_t *sets, bool *has_changed, const bool *is_unsettled, const int64_t *pairs, int64_t pair_count,
             int64_t most_work, const Search *its_search) {
    Search search = *its_search;
    int64_t work = 0;
    for (const int64_t *pair = pairs; pair < pairs + 2 * pair_count && work < most_work; pair += 2) {
        if (!is_unsettled[pair[0]] && !is_unsettled[pair[1]])
            continue;
        int64_t *one = sets + pair[0] * search.copies, *other = sets + pair[1] * search.copies;
        int64_t count = list_own(search.places, one, other, search.copies);
        list_own(search.places + search.copies, other, one, search.copies);
        work += 2 * count * count * MOST(LEAST_WORK_A_SET, search.users);
        if (count && swap(one, other, count, search))
            has_changed[pair[0]] = has_changed[pair[1]] = true;
    }
    return work;
}
