/* Regularised zero-forcing. For a stream's gains G, the beam is G' (G G' + noise)^-1 times its own user's unit vector. */

#include "kernel.h"

/* Keeps a run with too many users solvable. It then leaks interference, as it would on the air. */
#define RIDGE 1e-13
#define NEARLY_NOTHING 1e-100

/* A complex number of two doubles. Floats would lose a weak user beside a strong one. */
typedef double Precise __attribute__((vector_size(2 * sizeof(double)), aligned(sizeof(double))));

HELPER Precise times_conjugate(Precise a, Precise b) {
    return a * b[0] + (Precise){a[1], -a[0]} * b[1];
}

/* Copies a user's gains from the holders, and returns how many there are. */
HELPER int64_t take_row(Precise *row, const Complex *gains, const bool *holds, int64_t transmitters) {
    int64_t holders = 0;
    for (int64_t tx = 0; tx < transmitters; tx++)
        if (holds[tx])
            row[holders++] = (Precise){gains[tx][0], gains[tx][1]};
    return holders;
}

/* The lower triangle of G G' + noise, from `gains` by [row, holder]. */
HELPER void multiply(Precise *products, const Precise *gains, int64_t rows, int64_t holders, double noise) {
    for (int64_t row = 0; row < rows; row++) {
        for (int64_t other = 0; other <= row; other++) {
            Precise sum = {0, 0};
            for (int64_t holder = 0; holder < holders; holder++)
                sum += times_conjugate(gains[row * holders + holder], gains[other * holders + holder]);
            products[row * rows + other] = sum;
        }
        Precise *diagonal = products + row * rows + row;
        *diagonal = (Precise){(*diagonal)[0] * (1 + RIDGE) + noise + NEARLY_NOTHING, 0};
    }
}

/* The last column of the inverse. The matrix is Hermitian and positive, so elimination needs no pivoting. */
HELPER void solve(Precise *solution, Precise *products, int64_t rows) {
    for (int64_t pivot = 0; pivot < rows; pivot++) {
        double inverse = 1 / products[pivot * rows + pivot][0];
        for (int64_t row = pivot + 1; row < rows; row++) {
            Precise factor = products[row * rows + pivot] * inverse;
            for (int64_t column = pivot + 1; column <= row; column++)
                products[row * rows + column] -= times_conjugate(factor, products[column * rows + pivot]);
        }
    }
    for (int64_t column = rows - 1; column >= 0; column--) {
        Precise rest = {column == rows - 1, 0};
        for (int64_t row = column + 1; row < rows; row++)
            rest -= times_conjugate(solution[row], products[row * rows + column]);
        solution[column] = rest / products[column * rows + column][0];
    }
}

/* `estimate` is by [user, transmitter], `holds` and `beams` by [stream, transmitter], and `avoided` by [stream, user].
 * For r rows, which is one more than there are users, `scratch` has room for r (transmitters + r + 1) numbers. */
KERNEL regularised(Complex *beams, int64_t streams, int64_t users, int64_t transmitters, const Complex *estimate,
                   const int64_t *own_users, const bool *holds, const bool *avoided, const double *noise,
                   Precise *scratch) {
    for (int64_t stream = 0; stream < streams; stream++, beams += transmitters, holds += transmitters, avoided += users) {
        Precise *gains = scratch;
        Precise *end = gains;
        int64_t rows = 1;
        for (int64_t user = 0; user < users; user++)
            if (avoided[user]) {
                end += take_row(end, estimate + user * transmitters, holds, transmitters);
                rows++;
            }
        int64_t holders = take_row(end, estimate + own_users[stream] * transmitters, holds, transmitters);
        Precise *solution = end + holders;
        Precise *products = solution + rows;
        multiply(products, gains, rows, holders, noise[stream]);
        solve(solution, products, rows);

        for (int64_t tx = 0, holder = 0; tx < transmitters; holder += holds[tx], tx++) {
            Precise weight = {0, 0};
            for (int64_t row = 0; holds[tx] && row < rows; row++)
                weight += times_conjugate(solution[row], gains[row * holders + holder]);
            beams[tx] = (Complex){weight[0], weight[1]};
        }
    }
    return 0;
}
