/* Layered normalised min-sum, on many checks of a layer at once. A belief is a soft bit as a 16-bit integer. */

#include "kernel.h"

#define LARGEST_SIZE 96
#define MOST_LAYERS (COLUMNS / 2)

/* A soft bit of 1 is this many units. With the limits below, no sum can overflow. */
#define UNITS 32
#define SUREST_INPUT 1000
#define SUREST_REPLY 1200

/* A value for each of so many checks in a row. Past the end of a circulant, they are of no account. */
#define AT_ONCE 16
typedef int16_t Values __attribute__((vector_size(AT_ONCE * sizeof(int16_t)), aligned(2), may_alias));
typedef uint16_t Unsigned __attribute__((vector_size(sizeof(Values))));
typedef Values Circulant[LARGEST_SIZE / AT_ONCE];

/* For each bit of a column, from bit `first` on and twice over, so that any shift of it lies in a row. */
typedef struct {
    int16_t twice[2 * LARGEST_SIZE];
    int64_t first;
} __attribute__((aligned(sizeof(Values)))) Beliefs;

/* A layer's circulants, and what its checks last told their bits. */
typedef struct {
    Circulant replies[COLUMNS];
    int64_t count, columns[COLUMNS], shifts[COLUMNS];
} __attribute__((aligned(sizeof(Values)))) Layer;

HELPER Values lesser(Values a, Values b) {
    Values result;
    for (int at = 0; at < AT_ONCE; at++)
        result[at] = LEAST(a[at], b[at]);
    return result;
}

HELPER Values greater(Values a, Values b) {
    Values result;
    for (int at = 0; at < AT_ONCE; at++)
        result[at] = MOST(a[at], b[at]);
    return result;
}

HELPER const int16_t *from_bit(const Beliefs *beliefs, int64_t bit, int64_t size) {
    return beliefs->twice + place_of(bit, beliefs->first, size);
}

HELPER void believe(Beliefs *beliefs, const Values *values, int64_t first, int64_t size) {
    for (int64_t copy = 0; copy < 2; copy++)
        for (int64_t part = 0; part < LARGEST_SIZE / AT_ONCE; part++)
            *(Values *)(beliefs->twice + copy * size + part * AT_ONCE) = values[part];
    beliefs->first = first;
}

/* Min-sum overstates each reply, so it is scaled by 53 / 64, which is close to the usual 0.825. */
HELPER Values normalised(Values certainty) {
    return (Values)((Unsigned)certainty * 53 >> 6);
}

/* Each check tells a bit the others' joint sign, with the least of their certainties. */
HELPER void update(Beliefs *beliefs, Layer *layer, int64_t size) {
    int64_t edges = layer->count;
    const Values *before[COLUMNS];
    Circulant after[COLUMNS];
    for (int64_t edge = 0; edge < edges; edge++)
        before[edge] = (const Values *)from_bit(beliefs + layer->columns[edge], layer->shifts[edge], size);

    for (int64_t part = 0; part * AT_ONCE < size; part++) {
        Values signs = {0};
        Values least = signs + SUREST_REPLY;
        Values second_least = least;
        for (int64_t edge = 0; edge < edges; edge++) {
            Values told = before[edge][part] - layer->replies[edge][part];
            Values certainty = greater(told, -told);
            signs ^= told;
            second_least = lesser(second_least, greater(least, certainty));
            least = lesser(least, certainty);
            after[edge][part] = told;
        }
        for (int64_t edge = 0; edge < edges; edge++) {
            Values told = after[edge][part];
            /* The second least for the bit that has the least, and the least for all others. */
            Values of_others = least + second_least - lesser(greater(told, -told), second_least);
            /* Flipping every bit negates, to within one unit. */
            Values reply = normalised(of_others) ^ (signs ^ told) >> 15;
            layer->replies[edge][part] = reply;
            after[edge][part] = told + reply;
        }
    }
    for (int64_t edge = 0; edge < edges; edge++)
        believe(beliefs + layer->columns[edge], after[edge], layer->shifts[edge], size);
}

HELPER bool all_checks_hold(const Beliefs *beliefs, const Layer *layers, Code code) {
    for (const Layer *layer = layers; layer < layers + code.layers; layer++) {
        Circulant signs = {0};
        for (int64_t edge = 0; edge < layer->count; edge++) {
            const int16_t *belief = from_bit(beliefs + layer->columns[edge], layer->shifts[edge], code.size);
            for (int64_t part = 0; part < LARGEST_SIZE / AT_ONCE; part++)
                signs[part] ^= ((const Values *)belief)[part];
        }
        int16_t any = 0;
        for (int64_t check = 0; check < code.size; check++)
            any |= ((const int16_t *)signs)[check];
        if (any < 0)
            return false;
    }
    return true;
}

HELPER bool decode_block(const float *soft, uint8_t *restrict message, Layer *layers, int64_t iterations, Code code) {
    Beliefs beliefs[COLUMNS];
    for (int64_t column = 0; column < COLUMNS; column++) {
        int16_t values[LARGEST_SIZE] = {0};
        for (int64_t bit = 0; bit < code.size; bit++) {
            float units = MOST(soft[column * code.size + bit] * UNITS, -SUREST_INPUT);
            values[bit] = (int32_t)LEAST(units, SUREST_INPUT);
        }
        believe(beliefs + column, (const Values *)values, 0, code.size);
    }
    for (Layer *layer = layers; layer < layers + code.layers; layer++)
        memset(layer->replies, 0, layer->count * sizeof(Circulant));

    bool is_sound = false;
    for (int64_t iteration = 0; iteration < iterations && !is_sound; iteration++) {
        for (Layer *layer = layers; layer < layers + code.layers; layer++)
            update(beliefs, layer, code.size);
        is_sound = all_checks_hold(beliefs, layers, code);
    }
    for (int64_t column = 0; column < COLUMNS - code.layers; column++) {
        const int16_t *belief = from_bit(beliefs + column, 0, code.size);
        for (int64_t bit = 0; bit < code.size; bit++)
            message[column * code.size + bit] = belief[bit] < 0;
    }
    return is_sound;
}

KERNEL decode(const Code *its_code, const float *const *soft, int64_t blocks, int64_t iterations, uint8_t *messages,
              bool *is_sound) {
    Code code = *its_code;
    Layer layers[MOST_LAYERS];
    for (int64_t number = 0; number < code.layers; number++) {
        Layer *layer = layers + number;
        layer->count = 0;
        for (int64_t column = 0; column < COLUMNS; column++) {
            layer->columns[layer->count] = column;
            layer->shifts[layer->count] = code.shifts[number][column];
            layer->count += code.shifts[number][column] != NO_CIRCULANT;
        }
    }
    for (int64_t block = 0; block < blocks; block++) {
        is_sound[block] = decode_block(soft[block], messages, layers, iterations, code);
        messages += (COLUMNS - code.layers) * code.size;
    }
    return 0;
}
