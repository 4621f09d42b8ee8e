/* Cuts each state's users into the cheapest runs. */

#include "kernel.h"

/* Among costs that are this close the longest run wins, since every run rounds up to whole bytes. */
#define TIE 1e-12

typedef struct {
    /* By [level, users less one]: the cost of each unit of a run's size. The last column is for longer runs too. */
    const double *per_size;
    int64_t columns;
    /* What a run costs at least, for each unit of its longest request. */
    double alone;
    int64_t longest_run;
} Costs;

/* Queue q has the requests from `edges[q]` to before `edges[q + 1]`. `up_to` has room for the longest queue and one
   more. `starts` gets, for each request, where the best run that ends with it begins. It and `sizes` may be NULL. */
KERNEL cut_into_runs(const Costs *its_costs, const int64_t *levels, const double *sizes, const int64_t *edges,
                     int64_t queues, double *up_to, int64_t *starts, double *loads) {
    Costs costs = *its_costs;
    for (int64_t queue = 0; queue < queues; queue++) {
        int64_t first = edges[queue];
        int64_t count = edges[queue + 1] - first;
        up_to[0] = 0;
        for (int64_t end = 1; end <= count; end++) {
            const double *per_size = costs.per_size + levels[first + end - 1] * costs.columns;
            double total = 0, longest = 0, best = __builtin_inf();
            for (int64_t users = 1; users <= LEAST(end, costs.longest_run); users++) {
                double size = sizes ? sizes[first + end - users] : 1;
                total += size;
                longest = MOST(longest, size);
                double run = MOST(longest * costs.alone, total * per_size[LEAST(users, costs.columns) - 1]);
                double cost = up_to[end - users] + run;
                if (starts && cost <= best * (1 + TIE))
                    starts[first + end - 1] = first + end - users;
                best = LEAST(best, cost);
            }
            up_to[end] = best;
        }
        loads[queue] = up_to[count];
    }
    return 0;
}

/* The rest is the closed form for the airtime of equal files. `merged_load` in the module says why it holds. */

/* A value for each of so many states. The loops over them are plain, so that the compiler vectorises them. */
#define AT_ONCE 32
#define EACH_STATE for (int state = 0; state < AT_ONCE; state++)
typedef double ByState[AT_ONCE];

/* Fills in `cost_up_to[level]`, from those of the levels above it. */
HELPER void add_level(ByState *restrict cost_up_to, const ByState *restrict edges, const double *lanes, int64_t level) {
    ByState left, full_runs, best, rest;
    EACH_STATE {
        left[state] = edges[level][state];
        full_runs[state] = 0;
        /* Each user alone. */
        best[state] = left[state];
    }
    for (int64_t lowest = level; lowest >= 0; lowest--) {
        double its_lanes = lanes[lowest];
        double lane_time = 1 / its_lanes;
        EACH_STATE rest[state] = MOST(left[state] * lane_time, 1.0);
        for (int64_t stop = 0; stop < lowest; stop++) {
            EACH_STATE {
                double last_run = (left[state] - edges[stop][state]) * lane_time;
                double cost = MOST(last_run, 1.0) + cost_up_to[stop][state];
                rest[state] = LEAST(cost, rest[state]);
            }
        }
        /* Where no user of this level is left, this counts too few lanes, and so never wins wrongly. */
        EACH_STATE best[state] = LEAST(rest[state] + full_runs[state], best[state]);
        if (!lowest)
            break;
        EACH_STATE {
            double above = left[state] - edges[lowest - 1][state];
            double run = above > 0 ? MOST(above, its_lanes) : 0;
            left[state] -= run;
            full_runs[state] += run * lane_time;
        }
    }
    EACH_STATE cost_up_to[level][state] = best[state];
}

/* `ends` is by [level, plan, state], `lanes` by [plan, level], and `loads` by [plan, state]. */
KERNEL merged_load(const int32_t *ends, const double *lanes, int64_t levels, int64_t plans, int64_t states,
                   double *loads) {
    ByState edges[levels], cost_up_to[levels];
    memset(edges, 0, sizeof edges);
    for (int64_t plan = 0; plan < plans; plan++) {
        for (int64_t first = 0; first < states; first += AT_ONCE) {
            int64_t count = LEAST(states - first, AT_ONCE);
            for (int64_t level = 0; level < levels; level++) {
                for (int64_t state = 0; state < count; state++)
                    edges[level][state] = ends[(level * plans + plan) * states + first + state];
            }
            for (int64_t level = 0; level < levels; level++)
                add_level(cost_up_to, edges, lanes + plan * levels, level);
            memcpy(loads + plan * states + first, cost_up_to[levels - 1], count * sizeof(double));
        }
    }
    return 0;
}
