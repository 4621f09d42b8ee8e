/* What all kernels share. They are plain C, and know nothing of Python. */

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

/* A kernel is compiled twice where the loader can pick the version for the processor. They differ only in rounding. */
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
#define KERNEL __attribute__((target_clones("arch=x86-64-v3", "default"))) int64_t
#else
#define KERNEL int64_t
#endif

_Static_assert(sizeof(void *) == sizeof(int64_t), "cachecast needs a 64-bit machine");

/* A helper becomes a part of each version, and of each call that gives it constants. */
#define HELPER static inline __attribute__((always_inline))

#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#define MOST(a, b) ((a) > (b) ? (a) : (b))

/* A complex64 of NumPy: the real part, and then the imaginary one. In a message it may lie at any address. */
typedef float Complex __attribute__((vector_size(8), aligned(1), may_alias));

HELPER Complex times(Complex a, Complex b) {
    return (Complex){a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]};
}

/* So many of them side by side, to be worked on at once. */
#define GROUP 4
typedef float Group __attribute__((vector_size(GROUP * sizeof(Complex)), aligned(1), may_alias));

/* Each times i. */
HELPER Group times_i(Group a) {
    return (Group){a[1], a[0], a[3], a[2], a[5], a[4], a[7], a[6]} * (Group){-1, 1, -1, 1, -1, 1, -1, 1};
}

/* The whole part of a value, kept from 0 to `highest`. What is not a number becomes 0. */
HELPER int32_t clipped(float value, float highest) {
    float above_zero = MOST(value, 0.0f);
    return (int32_t)LEAST(above_zero, highest);
}

#define LOG_OF_TWO 0.693147181f
#define ROOT_OF_HALF_AS_BITS 0x3f3504f3
#define MANTISSA_BITS 23

/* The natural logarithm, in a form that can be vectorised. The value is a power of two times a number near 1, whose
 * logarithm is twice an inverse hyperbolic tangent. */
HELPER float logarithm(float value) {
    union {
        float value;
        int32_t bits;
    } near_one = {value};
    int32_t exponent = (near_one.bits - ROOT_OF_HALF_AS_BITS) >> MANTISSA_BITS;
    near_one.bits -= exponent * (1 << MANTISSA_BITS);
    float ratio = (near_one.value - 1) / (near_one.value + 1);
    float square = ratio * ratio;
    float series = 2 + square * (2 / 3.0f + square * (2 / 5.0f + square * (2 / 7.0f + square * (2 / 9.0f))));
    return exponent * LOG_OF_TWO + ratio * series;
}

/* In a range of a file whose first byte is of subfile `leading`: where the first byte of this subfile is. */
HELPER int64_t place_of(int64_t subfile, int64_t leading, int64_t subfiles) {
    int64_t place = subfile - leading;
    return place < 0 ? place + subfiles : place;
}

/* Hundreds of files are read at once, which is more than a processor can follow by itself. It never faults. */
HELPER void fetch_ahead(const uint8_t *byte) {
    __builtin_prefetch(byte + 64);
}

/* A quasi-cyclic LDPC code: `layers` rows and COLUMNS columns of circulants, each of `size` bits. */
#define COLUMNS 24
#define NO_CIRCULANT (-1)
typedef struct {
    int64_t layers, size;
    /* By [layer, column]. Check r of a layer has bit (r + shift) % size of each column that has a circulant. */
    const int64_t (*shifts)[COLUMNS];
} Code;
