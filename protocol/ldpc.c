/* The encoder, for a code whose circulants are whole bytes, and whose parity columns are as in WiMAX. */

#include "kernel.h"

/* The bits of one column, the first of them highest. Those above the circulant's size are of no account. */
typedef unsigned __int128 Column;

HELPER Column shifted(Column column, int64_t shift, Code code) {
    Column within = ((Column)1 << code.size) - 1;
    return shift == NO_CIRCULANT ? 0 : column << shift | (column & within) >> (code.size - shift);
}

HELPER void write_column(uint8_t *bytes, Column column, Code code) {
    for (int64_t at = code.size / 8 - 1; at >= 0; at--, column >>= 8)
        bytes[at] = column;
}

HELPER void add_parity(uint8_t *word, int64_t middle_shift, Code code) {
    int64_t first_parity = COLUMNS - code.layers;
    int64_t width = code.size / 8;
    Column sums[COLUMNS] = {0};
    for (int64_t number = 0; number < first_parity; number++) {
        Column column = 0;
        for (int64_t at = 0; at < width; at++)
            column = column << 8 | word[number * width + at];
        for (int64_t layer = 0; layer < code.layers; layer++)
            sums[layer] ^= shifted(column, code.shifts[layer][number], code);
    }

    /* Over all layers the double diagonal cancels, and so do the first parity column's two equal shifts. */
    Column total = 0;
    for (int64_t layer = 0; layer < code.layers; layer++)
        total ^= sums[layer];
    Column first = shifted(total, code.size - middle_shift, code);
    write_column(word + first_parity * width, first, code);

    Column parity = 0;
    for (int64_t layer = 0; layer + 1 < code.layers; layer++) {
        parity ^= sums[layer] ^ shifted(first, code.shifts[layer][first_parity], code);
        write_column(word + (first_parity + layer + 1) * width, parity, code);
    }
}

/* The `words` begin with their messages. `middle_shift` is the odd one out in the first parity column. */
KERNEL encode(const Code *code, int64_t middle_shift, uint8_t *words, int64_t count) {
    for (int64_t word = 0; word < count; word++)
        add_parity(words + word * COLUMNS * code->size / 8, middle_shift, *code);
    return 0;
}
