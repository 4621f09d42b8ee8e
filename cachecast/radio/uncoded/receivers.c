/* What the users of some slots hear without a code, less the streams that they cache, as the nearest points' bytes. */

#include "kernel.h"

/* A long slot is worked out a BLOCK of symbols at a time, for one user after another. A short slot, and the end of a
 * long one, is worked out a symbol at a time for a GROUP of users, so a state's lanes are padded to whole groups. */
#define BLOCK 64
#define CACHE_LINE_SAMPLES 8

typedef struct {
    /* It has `size` bytes from these places in the library and in what is received. The first is of `leading`. */
    int64_t size, leading, sent_at, received_at;
} Lane;

typedef struct {
    /* Its lanes begin at `first_lane`, and `users` of them are no padding. */
    int64_t first_lane, users;
} State;

/* `length` steps of some lanes, in some slots. */
typedef struct {
    int64_t slots, states_a_slot, subfiles, length;
    /* By [slot, place]: a state, and the subfile that it is sent. */
    const int16_t *members;
    const int64_t *sent;
    const State *states;
    const Lane *lanes;
    /* By slot, the steps in which it sends anything. */
    int32_t *steps;
} Burst;

/* The states from `first_state` to before `last_state`, and what they hear. */
typedef struct {
    int64_t first_state, last_state, input_count, columns;
    /* Each by [slot on the air, step, symbol]. */
    const Complex *const *inputs;
    /* By [group of listening lanes, column]: first those of the inputs, and then each lane's stream's, negated. */
    const Group *gains;
    const Complex *equalisers;
    /* NULL, or by [state, its busy slot, step, symbol, user]. Each state has come as far as `noise_at`. */
    const Complex *noise;
    int64_t *noise_at;
    /* Room for a sample in each column, and for a block and a place in each lane. */
    Complex *samples, *blocks;
    int64_t *places;
    const uint8_t *library;
    uint8_t *received;
} Listeners;

typedef struct {
    int64_t bits, columns, rows;
    double scale;
    const uint8_t *labels;
    /* By [byte, symbol]. */
    const Complex *points;
} Constellation;

/* For how many steps any of a state's lanes has bytes of its subfile. An entry is a place in a slot. */
HELPER int64_t steps_of(Burst burst, int64_t entry) {
    State state = burst.states[burst.members[entry]];
    int64_t most_bytes = 0;
    for (int64_t lane = state.first_lane; lane < state.first_lane + state.users; lane++) {
        int64_t bytes = burst.lanes[lane].size - place_of(burst.sent[entry], burst.lanes[lane].leading, burst.subfiles);
        if (bytes > (burst.length - 1) * burst.subfiles)
            return burst.length;
        most_bytes = MOST(most_bytes, bytes);
    }
    return most_bytes ? (most_bytes - 1) / burst.subfiles + 1 : 0;
}

/* Fills in the burst's steps, and counts the slots in which each state is sent anything. */
KERNEL survey(const Burst *its_burst, int64_t *busy_slots) {
    Burst burst = *its_burst;
    for (int64_t slot = 0, entry = 0; slot < burst.slots; slot++) {
        int64_t longest = 0;
        for (int64_t place = 0; place < burst.states_a_slot; place++, entry++) {
            int64_t steps = steps_of(burst, entry);
            busy_slots[burst.members[entry]] += steps > 0;
            longest = MOST(longest, steps);
        }
        burst.steps[slot] = longest;
    }
    return 0;
}

/* A moment in a slot, whose entries begin at `first_entry`. Its `time` counts symbols. */
typedef struct {
    int64_t first_entry, time, step, symbol;
} Moment;

/* What a state is sent in a slot is cached by all the slot's other states. A lane with no byte left has no place. */
HELPER void rebuild(Burst burst, Listeners listeners, Constellation grid, Moment now) {
    Complex *known = listeners.samples + listeners.input_count;
    for (int64_t entry = now.first_entry; entry < now.first_entry + burst.states_a_slot; entry++) {
        State state = burst.states[burst.members[entry]];
        int64_t subfile = burst.sent[entry];
        for (int64_t number = state.first_lane; number < state.first_lane + state.users; number++) {
            Lane lane = burst.lanes[number];
            int64_t at = place_of(subfile, lane.leading, burst.subfiles) + now.step * burst.subfiles;
            listeners.places[number] = at < lane.size ? lane.received_at + at : -1;
            known[number] = (Complex){0, 0};
            if (at < lane.size && burst.states_a_slot > 1) {
                const uint8_t *byte = listeners.library + lane.sent_at + at;
                fetch_ahead(byte);
                known[number] = grid.points[*byte * (8 / grid.bits) + now.symbol];
            }
        }
    }
}

/* A group's gains times the real parts of some samples, and times their imaginary parts. */
typedef struct {
    Group by_real, by_imaginary;
} Sum;

HELPER void add_product(Sum *sum, const Group *gains, const Complex *sample) {
    sum->by_real += *gains * ((const float *)sample)[0];
    sum->by_imaginary += *gains * ((const float *)sample)[1];
}

/* There are four sums, so that an addition need not wait for the one before it. Columns come in whole groups. */
HELPER void add_products(Sum sums[GROUP], const Group *gains, const Complex *samples, int64_t first, int64_t count) {
    for (int64_t column = first; column < first + count; column += GROUP)
        for (int64_t turn = 0; turn < GROUP; turn++)
            add_product(sums + turn, gains + column + turn, samples + column + turn);
}

/* What a group of users in this place of the slot hears, less the streams of the slot's other states. */
HELPER void hear(Complex heard[GROUP], Burst burst, Listeners listeners, Moment now, int64_t entry,
                 const Group *gains) {
    Sum sums[GROUP] = {0};
    add_products(sums, gains, listeners.samples, 0, listeners.input_count);
    for (int64_t other = now.first_entry; other < now.first_entry + burst.states_a_slot; other++) {
        State theirs = burst.states[burst.members[other]];
        if (other != entry)
            add_products(sums, gains, listeners.samples, listeners.input_count + theirs.first_lane, theirs.users);
    }
    Group a = (sums[0].by_real + sums[1].by_real) + (sums[2].by_real + sums[3].by_real);
    Group b = (sums[0].by_imaginary + sums[1].by_imaginary) + (sums[2].by_imaginary + sums[3].by_imaginary);
    *(Group *)heard = a + times_i(b);
}

/* Where the label of the nearest point is in the grid. */
HELPER int32_t nearest_cell(float real, float imaginary, Constellation grid) {
    float steps = grid.scale / 2;
    int32_t column = clipped(real * steps + grid.columns / 2.0f, grid.columns - 1);
    int32_t row = clipped(imaginary * steps + grid.rows / 2.0f, grid.rows - 1);
    return column * (int32_t)grid.rows + row;
}

/* For the users in one place of the slot. Returns how many were sent a symbol. */
HELPER int64_t decode(Burst burst, Listeners listeners, Constellation grid, Moment now, int64_t entry) {
    State state = burst.states[burst.members[entry]];
    int64_t first_listener = state.first_lane - burst.states[listeners.first_state].first_lane;
    int64_t served = 0;
    Complex heard[GROUP];
    for (int64_t user = 0; user < state.users; user++) {
        int64_t listener = first_listener + user;
        if (user % GROUP == 0)
            hear(heard, burst, listeners, now, entry, listeners.gains + listener / GROUP * listeners.columns);
        int64_t place = listeners.places[state.first_lane + user];
        if (place < 0)
            continue;
        Complex symbol = heard[user % GROUP];
        if (listeners.noise)
            symbol += listeners.noise[listeners.noise_at[burst.members[entry]] + now.time * state.users + user];
        symbol = times(symbol, listeners.equalisers[listener]);
        uint8_t label = grid.labels[nearest_cell(symbol[0], symbol[1], grid)];
        uint8_t *byte = listeners.received + place;
        fetch_ahead(byte);
        *byte = now.symbol ? *byte << grid.bits | label : label;
        served++;
    }
    return served;
}

/* The steps of a block in which a lane has a byte, if the first of those is at this place. */
HELPER int64_t steps_in_block(Burst burst, Lane lane, int64_t at, int64_t per_byte) {
    return at < lane.size ? LEAST(BLOCK / per_byte, (lane.size - at - 1) / burst.subfiles + 1) : 0;
}

/* As `rebuild`, for the block that begins now. */
HELPER void rebuild_block(Burst burst, Listeners listeners, Constellation grid, Moment now, int64_t per_byte) {
    for (int64_t entry = now.first_entry; entry < now.first_entry + burst.states_a_slot; entry++) {
        State state = burst.states[burst.members[entry]];
        for (int64_t number = state.first_lane; number < state.first_lane + state.users; number++) {
            Lane lane = burst.lanes[number];
            int64_t at = place_of(burst.sent[entry], lane.leading, burst.subfiles) + now.step * burst.subfiles;
            int64_t steps = steps_in_block(burst, lane, at, per_byte);
            Complex *known = listeners.blocks + number * BLOCK;
            const uint8_t *byte = listeners.library + lane.sent_at + at;
            for (int64_t step = 0; step < steps; step++, byte += burst.subfiles)
                for (int64_t symbol = 0; symbol < per_byte; symbol++)
                    known[step * per_byte + symbol] = grid.points[*byte * per_byte + symbol];
            for (int64_t time = steps * per_byte; time < BLOCK; time++)
                known[time] = (Complex){0, 0};
        }
    }
}

/* So many sums of a GROUP of symbols stay in the processor's registers. */
#define SUMS 4

HELPER void add_row(Sum sums[SUMS], const Complex *row, const Complex *gain) {
    for (int64_t at = 0; at < SUMS; at++)
        add_product(sums + at, (const Group *)row + at, gain);
}

/* As `hear`, for one user and a block. The user's gains are a GROUP apart, and the inputs are at `first_sample`. */
HELPER void hear_block(Complex heard[BLOCK], Burst burst, Listeners listeners, Moment now, int64_t entry,
                       const Complex *gains, int64_t first_sample) {
    for (int64_t time = 0; time < BLOCK; time += SUMS * GROUP) {
        Sum sums[SUMS] = {0};
        for (int64_t input = 0; input < listeners.input_count; input++)
            add_row(sums, listeners.inputs[input] + first_sample + time, gains + input * GROUP);
        for (int64_t other = now.first_entry; other < now.first_entry + burst.states_a_slot; other++) {
            State theirs = burst.states[burst.members[other]];
            for (int64_t lane = theirs.first_lane; other != entry && lane < theirs.first_lane + theirs.users; lane++)
                add_row(sums, listeners.blocks + lane * BLOCK + time, gains + (listeners.input_count + lane) * GROUP);
        }
        for (int64_t at = 0; at < SUMS; at++)
            ((Group *)(heard + time))[at] = sums[at].by_real + times_i(sums[at].by_imaginary);
    }
}

/* As `decode`, for a block. */
HELPER int64_t decode_block(Burst burst, Listeners listeners, Constellation grid, Moment now, int64_t entry,
                            int64_t first_sample, int64_t per_byte) {
    State state = burst.states[burst.members[entry]];
    int64_t first_listener = state.first_lane - burst.states[listeners.first_state].first_lane;
    int64_t served = 0;
    for (int64_t user = 0; user < state.users; user++) {
        Lane lane = burst.lanes[state.first_lane + user];
        int64_t at = place_of(burst.sent[entry], lane.leading, burst.subfiles) + now.step * burst.subfiles;
        int64_t steps = steps_in_block(burst, lane, at, per_byte);
        if (!steps)
            continue;

        int64_t listener = first_listener + user;
        const Complex *gains = (const Complex *)(listeners.gains + listener / GROUP * listeners.columns);
        Complex heard[BLOCK];
        hear_block(heard, burst, listeners, now, entry, gains + listener % GROUP, first_sample);
        for (int64_t time = 0; listeners.noise && time < steps * per_byte; time++)
            heard[time] +=
                listeners.noise[listeners.noise_at[burst.members[entry]] + (now.time + time) * state.users + user];

        Complex equaliser = listeners.equalisers[listener];
        const float *axes = (const float *)heard;
        int32_t cells[BLOCK];
        for (int64_t time = 0; time < BLOCK; time++) {
            float real = axes[2 * time] * equaliser[0] - axes[2 * time + 1] * equaliser[1];
            float imaginary = axes[2 * time] * equaliser[1] + axes[2 * time + 1] * equaliser[0];
            cells[time] = nearest_cell(real, imaginary, grid);
        }
        uint8_t *byte = listeners.received + lane.received_at + at;
        for (int64_t step = 0; step < steps; step++, byte += burst.subfiles) {
            uint8_t labels = 0;
            for (int64_t symbol = 0; symbol < per_byte; symbol++)
                labels = labels << 8 / per_byte | grid.labels[cells[step * per_byte + symbol]];
            *byte = labels;
        }
        served += steps * per_byte;
    }
    return served;
}

HELPER bool is_listening(Burst burst, Listeners listeners, int64_t entry) {
    return listeners.first_state <= burst.members[entry] && burst.members[entry] < listeners.last_state;
}

/* Returns how many symbols the listeners were sent in the block that begins now. */
HELPER int64_t receive_block(Burst burst, Listeners listeners, Constellation grid, Moment now, int64_t slot_start,
                             int64_t per_byte) {
    if (burst.states_a_slot > 1)
        rebuild_block(burst, listeners, grid, now, per_byte);
    /* Other processes wrote the inputs, so they are far away. */
    for (int64_t input = 0; input < listeners.input_count; input++)
        for (int64_t time = BLOCK; time < 2 * BLOCK; time += CACHE_LINE_SAMPLES)
            __builtin_prefetch(listeners.inputs[input] + slot_start + now.time + time);
    int64_t served = 0;
    for (int64_t entry = now.first_entry; entry < now.first_entry + burst.states_a_slot; entry++)
        if (is_listening(burst, listeners, entry))
            served += decode_block(burst, listeners, grid, now, entry, slot_start + now.time, per_byte);
    return served;
}

/* Returns the bytes that the listeners were sent. */
KERNEL receive(const Burst *its_burst, const Listeners *its_listeners, const Constellation *its_grid) {
    Burst burst = *its_burst;
    Listeners listeners = *its_listeners;
    Constellation grid = *its_grid;
    int64_t per_byte = 8 / grid.bits;
    int64_t served = 0;
    int64_t slot_start = 0;
    for (int64_t slot = 0; slot < burst.slots; slot++) {
        if (!burst.steps[slot])
            continue;
        Moment now = {.first_entry = slot * burst.states_a_slot};
        int64_t last_entry = now.first_entry + burst.states_a_slot;
        for (; now.step + BLOCK / per_byte <= burst.steps[slot]; now.step += BLOCK / per_byte, now.time += BLOCK) {
            /* The compiler makes a version without the inner loops for the usual case. */
            if (per_byte == 1)
                served += receive_block(burst, listeners, grid, now, slot_start, 1);
            else
                served += receive_block(burst, listeners, grid, now, slot_start, per_byte);
        }
        for (; now.step < burst.steps[slot]; now.step++) {
            for (now.symbol = 0; now.symbol < per_byte; now.symbol++, now.time++) {
                for (int64_t input = 0; input < listeners.input_count; input++)
                    listeners.samples[input] = listeners.inputs[input][slot_start + now.time];
                rebuild(burst, listeners, grid, now);
                for (int64_t entry = now.first_entry; entry < last_entry; entry++)
                    if (is_listening(burst, listeners, entry))
                        served += decode(burst, listeners, grid, now, entry);
            }
        }
        slot_start += burst.length * per_byte;
        for (int64_t entry = now.first_entry; listeners.noise && entry < last_entry; entry++) {
            int64_t state = burst.members[entry];
            if (steps_of(burst, entry))
                listeners.noise_at[state] += burst.length * per_byte * burst.states[state].users;
        }
    }
    return served / per_byte;
}
