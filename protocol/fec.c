/* The checksums of payloads, and the way from stretches of codewords to symbols of square QAM. */

#include "kernel.h"

#define CRC_POLYNOMIAL 0xedb88320u
/* A row's bytes must wait for each other, so several rows are worked on side by side. */
#define ROWS_AT_ONCE 8

/* The CRC-32 of the first `size` bytes of each row. zlib gives the same, but one call for each row costs more. */
KERNEL checksums(uint32_t *restrict crcs, const uint8_t *rows, int64_t count, int64_t width, int64_t size) {
    uint32_t table[256];
    for (uint32_t byte = 0; byte < 256; byte++) {
        table[byte] = byte;
        for (int bit = 0; bit < 8; bit++)
            table[byte] = table[byte] >> 1 ^ (table[byte] & 1 ? CRC_POLYNOMIAL : 0);
    }
    for (int64_t first = 0; first < count; first += ROWS_AT_ONCE) {
        uint32_t sums[ROWS_AT_ONCE];
        memset(sums, 0xff, sizeof sums);
        for (int64_t at = 0; at < size; at++)
            for (int64_t row = 0; row < ROWS_AT_ONCE; row++)
                sums[row] = sums[row] >> 8 ^ table[(uint8_t)sums[row] ^ rows[LEAST(first + row, count - 1) * width + at]];
        for (int64_t row = 0; row < LEAST(ROWS_AT_ONCE, count - first); row++)
            crcs[first + row] = ~sums[row];
    }
    return 0;
}

/* Bits `start` to `stop` from the byte `word`, at so many `bits` a symbol. Each goes `repeat` times, from sample `at`. */
typedef struct {
    int64_t word, start, stop, bits, repeat, at;
} Burst;

typedef float Pair __attribute__((vector_size(2 * sizeof(Complex)), aligned(4), may_alias));

/* Labels are taken from a window of 64 bits. It begins within a byte, so only this many can be counted on. */
#define SURE_BITS 56

/* The bits from this one on, the first of them highest. Those after the burst are zeros, to fill its last symbol. */
HELPER uint64_t window_at(const uint8_t *word, int64_t bit, Burst burst) {
    uint64_t bytes;
    memcpy(&bytes, word + bit / 8, sizeof bytes);
    return __builtin_bswap64(bytes) << bit % 8 & ~(UINT64_MAX >> LEAST(burst.stop - bit, SURE_BITS));
}

HELPER void add_repeated(Complex *sample, Complex symbol, int64_t repeat) {
    for (; repeat >= 2; repeat -= 2, sample += 2)
        *(Pair *)sample += (Pair){symbol[0], symbol[1], symbol[0], symbol[1]};
    if (repeat)
        *sample += symbol;
}

HELPER void add_burst(Complex *sample, const uint8_t *word, Burst burst, const Complex *symbols, int64_t repeat) {
    int64_t bits_at_once = SURE_BITS / burst.bits * burst.bits;
    for (int64_t bit = burst.start; bit < burst.stop; bit += bits_at_once) {
        uint64_t window = window_at(word, bit, burst);
        for (int64_t left = LEAST(bits_at_once, burst.stop - bit); left > 0; left -= burst.bits) {
            add_repeated(sample, symbols[window >> (64 - burst.bits)], repeat);
            sample += repeat;
            window <<= burst.bits;
        }
    }
}

/* `points` are by [bits a symbol, label]. `weights` has one for each burst, or is NULL for 1. */
KERNEL modulate(Complex *samples, const uint8_t *words, const Burst *bursts, int64_t count,
                const Complex *weights, const Complex (*points)[256]) {
    for (int64_t number = 0; number < count; number++) {
        Burst burst = bursts[number];
        Complex weight = weights ? weights[number] : (Complex){1, 0};
        const uint8_t *word = words + burst.word;
        Complex symbols[256];
        for (int64_t label = 0; label < 1 << burst.bits; label++)
            symbols[label] = times(weight, points[burst.bits][label]);
        /* The compiler makes a version without the inner loop for the usual cases. */
        if (burst.repeat == 1)
            add_burst(samples + burst.at, word, burst, symbols, 1);
        else if (burst.repeat == 2)
            add_burst(samples + burst.at, word, burst, symbols, 2);
        else
            add_burst(samples + burst.at, word, burst, symbols, burst.repeat);
    }
    return 0;
}
