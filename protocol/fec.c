/* From stretches of codewords to symbols of square QAM. */

#include "kernel.h"

/* Bits `start` to `stop` of a word, at so many `bits` a symbol. Each symbol goes `repeat` times, from sample `at`. */
typedef struct {
    int64_t word, start, stop, bits, repeat, at;
} Burst;

/* A word has a spare byte at its end, since a label is read from two. The last symbol is filled up with zeros. */
HELPER int64_t label_at(const uint8_t *word, int64_t bit, Burst burst) {
    int64_t both = word[bit >> 3] << 8 | word[(bit >> 3) + 1];
    int64_t missing = MOST(0, bit + burst.bits - burst.stop);
    return (both << (bit & 7) & 0xffff) >> (16 - burst.bits + missing) << missing;
}

HELPER void add_burst(Complex *sample, const uint8_t *word, Burst burst, const Complex *points, Complex weight) {
    Complex turned = {-weight[1], weight[0]};
    for (int64_t bit = burst.start; bit < burst.stop; bit += burst.bits) {
        Complex point = points[label_at(word, bit, burst)];
        Complex symbol = weight * point[0] + turned * point[1];
        for (int64_t turn = 0; turn < burst.repeat; turn++)
            *sample++ += symbol;
    }
}

/* `points` are by [bits a symbol, label]. `weights` has one for each burst, or is NULL for 1. */
KERNEL modulate(Complex *samples, const uint8_t *words, int64_t word_bytes, const Burst *bursts, int64_t count,
                const Complex *weights, const Complex (*points)[256]) {
    for (int64_t number = 0; number < count; number++) {
        Burst burst = bursts[number];
        Complex weight = weights ? weights[number] : (Complex){1, 0};
        const uint8_t *word = words + burst.word * word_bytes;
        /* The same call twice, so that the compiler makes a version without the inner loop. */
        if (burst.repeat == 1)
            add_burst(samples + burst.at, word, burst, points[burst.bits], weight);
        else
            add_burst(samples + burst.at, word, burst, points[burst.bits], weight);
    }
    return 0;
}
