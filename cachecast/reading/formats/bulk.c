/* Gives a number to each distinct name in one column of a delimited text. */

#include "kernel.h"

#define IRREGULAR (-1)
#define EMPTY_SLOT 0
#define GOLDEN_RATIO 0x9e3779b97f4a7c15u
#define ROWS_AT_ONCE 64

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the first byte of a word must be its lowest");
typedef uint8_t Bytes __attribute__((vector_size(16), aligned(1), may_alias));
typedef uint64_t Halves __attribute__((vector_size(16)));

typedef struct {
    int64_t start, length;
} Span;

/* A hash table of the names so far. The caller leaves room for every row to add one. */
typedef struct {
    int64_t slot_bits;
    /* Each holds a name's number plus one. */
    uint32_t *slots;
    /* Name n is from `edges[n]` to `edges[n + 1]` of the letters. */
    uint8_t *letters;
    int64_t *edges, *count;
} Names;

HELPER uint64_t word_at(const uint8_t *bytes) {
    uint64_t word;
    memcpy(&word, bytes, sizeof word);
    return word;
}

HELPER uint64_t mixed(uint64_t hash, uint64_t word) {
    hash = (hash ^ word) * GOLDEN_RATIO;
    return hash ^ hash >> 29;
}

HELPER uint64_t hash_of(const uint8_t *name, int64_t length) {
    uint64_t hash = length;
    uint64_t last = 0;
    if (length >= 8)
        last = word_at(name + length - 8);
    else
        for (int64_t at = 0; at < length; at++)
            last = last << 8 | name[at];
    for (int64_t at = 0; at + 8 < length; at += 8)
        hash = mixed(hash, word_at(name + at));
    return mixed(hash, last) * GOLDEN_RATIO;
}

HELPER int64_t number_of(const uint8_t *name, int64_t length, uint64_t slot, Names names) {
    for (; names.slots[slot] != EMPTY_SLOT; slot = (slot + 1) & ((1ull << names.slot_bits) - 1)) {
        int64_t number = names.slots[slot] - 1;
        int64_t start = names.edges[number];
        if (names.edges[number + 1] - start == length && !memcmp(names.letters + start, name, length))
            return number;
    }
    int64_t number = (*names.count)++;
    memcpy(names.letters + names.edges[number], name, length);
    names.edges[number + 1] = names.edges[number] + length;
    names.slots[slot] = number + 1;
    return number;
}

/* The next delimiter, quote or newline. */
HELPER const uint8_t *end_of_field(const uint8_t *at, const uint8_t *end, uint8_t delimiter) {
    for (; end - at >= (int64_t)sizeof(Bytes); at += sizeof(Bytes)) {
        Bytes bytes = *(const Bytes *)at;
        Halves found = (Halves)((bytes == delimiter) | (bytes == '"') | (bytes == '\n'));
        if (found[0] | found[1])
            return at + (found[0] ? __builtin_ctzll(found[0]) : 64 + __builtin_ctzll(found[1])) / 8;
    }
    while (*at != delimiter && *at != '"' && *at != '\n')
        at++;
    return at;
}

/* The end of a field that begins with a quote, or NULL if that is never closed. Two quotes in a row stand for one. */
HELPER const uint8_t *past_quotes(const uint8_t *at, const uint8_t *end) {
    while (at && *at == '"') {
        at = memchr(at + 1, '"', end - at - 1);
        at += at != NULL;
    }
    return at;
}

/* Fills in where each row's name lies, and returns the rows. The text ends in a newline. */
KERNEL find_names(const uint8_t *text, int64_t size, int64_t delimiter, int64_t width, int64_t column, Span *spans) {
    int64_t rows = 0;
    for (const uint8_t *at = text, *end = text + size; at < end;) {
        if (*at == '\n') {
            at++;
            continue;
        }
        for (int64_t field = 0; field < width; field++, at++) {
            const uint8_t *start = at;
            if (*at == '"')
                at = past_quotes(at, end);
            else
                at = end_of_field(at, end, delimiter);
            if (!at || *at != (field + 1 < width ? delimiter : '\n'))
                return IRREGULAR;
            if (field == column)
                spans[rows] = (Span){start - text, at - start};
        }
        rows++;
    }
    return rows;
}

/* A name takes three reads from far apart in memory. Each is begun for several rows before any is waited for. */
KERNEL number_names(const uint8_t *text, const Span *spans, int64_t rows, const Names *its_names, int64_t *numbers) {
    Names names = *its_names;
    uint64_t slots[ROWS_AT_ONCE];
    for (; rows > 0; rows -= ROWS_AT_ONCE, spans += ROWS_AT_ONCE, numbers += ROWS_AT_ONCE) {
        int64_t count = LEAST(rows, ROWS_AT_ONCE);
        for (int64_t row = 0; row < count; row++) {
            slots[row] = hash_of(text + spans[row].start, spans[row].length) >> (64 - names.slot_bits);
            __builtin_prefetch(names.slots + slots[row]);
        }
        for (int64_t row = 0; row < count; row++)
            __builtin_prefetch(names.edges + names.slots[slots[row]]);
        for (int64_t row = 0; row < count; row++)
            __builtin_prefetch(names.letters + names.edges[names.slots[slots[row]]] - 1);
        for (int64_t row = 0; row < count; row++)
            numbers[row] = number_of(text + spans[row].start, spans[row].length, slots[row], names);
    }
    return 0;
}
