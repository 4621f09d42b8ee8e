/* One antenna's samples for an order without a code. docs/protocol.md says what each slot carries.
 *
 * Subfiles that differ only in their lowest state have numbers in a row, and add the same states to make their slots.
 * So their slots form a tile, by [lowest state, added state], in which most streams read neighbouring bytes.
 */

#include "kernel.h"

typedef struct {
    /* The `size` bytes of its range that lie at or after its offset. The first is of subfile `leading`. */
    const uint8_t *content;
    int64_t size, leading, state;
    double real, imaginary;
} Stream;

typedef struct {
    int64_t states, per_subfile, subfiles, length, per_byte;
    /* C(n, k) at [k, n]. */
    const int64_t *binomials;
    /* The streams come by state, and those of state s begin at `first_stream[s]`. */
    const Stream *streams;
    const int64_t *first_stream;
    /* By [byte, symbol]: its point, and that point turned by a right angle. */
    const Complex (*points)[2];
} Order;

HELPER void add_point(Complex *sample, const Complex point[2], Stream stream) {
    *sample = *sample + point[0] * (float)stream.real + point[1] * (float)stream.imaginary;
}

#define BYTE_VALUES 256
#define MOST_SYMBOLS_A_BYTE 8
/* From so many bytes on, it pays to weigh each point once and for all. */
#define LONG_SLOT (4 * BYTE_VALUES)

/* As `add`, from the byte at this place. */
HELPER void add_long(Complex *slot, Stream stream, int64_t at, Order order, int64_t per_byte) {
    Complex weighted[BYTE_VALUES * MOST_SYMBOLS_A_BYTE];
    for (int64_t point = 0; point < BYTE_VALUES * per_byte; point++)
        weighted[point] = order.points[point][0] * (float)stream.real + order.points[point][1] * (float)stream.imaginary;
    const uint8_t *byte = stream.content + at;
    int64_t steps = LEAST(order.length, (stream.size - at + order.subfiles - 1) / order.subfiles);
    for (int64_t step = 0; step < steps; step++, byte += order.subfiles)
        for (int64_t symbol = 0; symbol < per_byte; symbol++)
            *slot++ += weighted[*byte * per_byte + symbol];
}

/* Adds `length` bytes of one subfile of a stream to a slot. */
HELPER void add(Complex *slot, Stream stream, int64_t subfile, Order order) {
    int64_t at = place_of(subfile, stream.leading, order.subfiles);
    if (order.length >= LONG_SLOT && order.per_byte == 1)
        return add_long(slot, stream, at, order, 1);
    if (order.length >= LONG_SLOT)
        return add_long(slot, stream, at, order, order.per_byte);
    for (int64_t step = 0; step < order.length && at < stream.size; step++, at += order.subfiles) {
        const Complex (*points)[2] = order.points + stream.content[at] * order.per_byte;
        for (int64_t symbol = 0; symbol < order.per_byte; symbol++, slot++)
            add_point(slot, points[symbol], stream);
    }
}

/* Adds `count` subfiles in a row to slots that are `stride` samples apart. */
HELPER void add_in_a_row(Complex *slot, int64_t stride, Stream stream, int64_t subfile, int64_t count, Order order) {
    int64_t at = place_of(subfile, stream.leading, order.subfiles);
    fetch_ahead(stream.content + at);
    if (order.length * order.per_byte > 1 || at + count > LEAST(order.subfiles, stream.size)) {
        for (int64_t done = 0; done < count; done++)
            add(slot + done * stride, stream, subfile + done, order);
        return;
    }
    for (const uint8_t *byte = stream.content + at; count; count--, byte++, slot += stride)
        add_point(slot, order.points[*byte], stream);
}

/* The slots of `rows` subfiles from this one, which has these `holders`, with each state from `first_added` on. */
HELPER void fill_tile(Complex *tile, int64_t subfile, int64_t rows, const int64_t *holders, int64_t first_added,
                      Order order) {
    int64_t states = order.states;
    int64_t width = order.length * order.per_byte;
    int64_t stride = (states - first_added) * width;
    memset(tile, 0, rows * stride * sizeof(Complex));

    /* The added state is sent the subfile itself. */
    for (int64_t number = order.first_stream[first_added]; number < order.first_stream[states]; number++) {
        Stream stream = order.streams[number];
        add_in_a_row(tile + (stream.state - first_added) * width, stride, stream, subfile, rows, order);
    }
    if (!order.per_subfile)
        return;

    /* A holder is sent the subfile of the other holders and the added state. Those above it move one place down. */
    const int64_t *of_added = order.binomials + order.per_subfile * states;
    int64_t above = 0;
    for (int64_t place = 1; place < order.per_subfile; place++)
        above += order.binomials[place * states + holders[place]];
    for (int64_t number = order.first_stream[holders[0]]; number < order.first_stream[holders[0] + rows]; number++) {
        Stream stream = order.streams[number];
        Complex *slot = tile + (stream.state - holders[0]) * stride;
        for (int64_t added = first_added; added < states; added++, slot += width)
            add(slot, stream, above + of_added[added], order);
    }
    int64_t below = holders[0];
    for (int64_t place = 1; place < order.per_subfile; place++) {
        int64_t holder = holders[place];
        above -= order.binomials[place * states + holder];
        for (int64_t number = order.first_stream[holder]; number < order.first_stream[holder + 1]; number++) {
            Stream stream = order.streams[number];
            Complex *slot = tile;
            for (int64_t added = first_added; added < states; added++, slot += width)
                add_in_a_row(slot, stride, stream, below + above + of_added[added], rows, order);
        }
        below += order.binomials[(place + 1) * states + holder];
    }
}

/* To the next subfile, in colexicographic order. */
HELPER void advance(int64_t *holders, int64_t count) {
    int64_t place = 0;
    for (; place + 1 < count && holders[place] + 1 == holders[place + 1]; place++)
        holders[place] = place;
    holders[place]++;
}

/* `holders` are those of subfile `first`. `is_sent` has a byte for each slot, or is NULL for all. `samples` has room
 * for every slot, and those that are sent come first. */
KERNEL transmit(Complex *samples, const Order *its_order, int64_t first, int64_t last, int64_t *holders,
                const uint8_t *is_sent) {
    Order order = *its_order;
    int64_t width = order.length * order.per_byte;
    for (int64_t subfile = first, rows = 1; subfile < last; subfile += rows) {
        int64_t first_added = order.per_subfile ? holders[order.per_subfile - 1] + 1 : 0;
        rows = order.per_subfile > 1 ? LEAST(last - subfile, holders[1] - holders[0]) : 1;
        int64_t slots = rows * (order.states - first_added);
        int64_t kept = is_sent ? 0 : slots;
        for (int64_t slot = 0; is_sent && slot < slots; slot++)
            kept += is_sent[slot];

        if (kept && width == 1) {
            /* Subfiles of one symbol are the hardest case, so the compiler gets to see it without the inner loops. */
            order.length = 1;
            order.per_byte = 1;
            fill_tile(samples, subfile, rows, holders, first_added, order);
        } else if (kept) {
            fill_tile(samples, subfile, rows, holders, first_added, order);
        }
        for (int64_t slot = 0, done = 0; kept < slots && done < kept; slot++)
            if (is_sent[slot])
                for (int64_t time = 0, to = done++ * width; time < width; time++)
                    samples[to + time] = samples[slot * width + time];

        samples += kept * width;
        is_sent = is_sent ? is_sent + slots : NULL;
        if (order.per_subfile) {
            holders[0] += rows - 1;
            advance(holders, order.per_subfile);
        }
    }
    return 0;
}
