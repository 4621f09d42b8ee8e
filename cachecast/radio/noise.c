/* Box and Muller's method. Its functions are short series, as exact as a float, since those can be vectorised. */

#include "kernel.h"

#define HALF_PI 1.57079633f

/* Taylor's series for the cosine, or for the sine over its angle, within a right angle of 0. */
HELPER float series(float square, int first_factor) {
    float sum = 1;
    for (int factor = first_factor + 10; factor >= first_factor; factor -= 2)
        sum = 1 - sum * (square * (1.0f / (factor * (factor + 1))));
    return sum;
}

/* `uniform` has `count` random integers for the radii, and then as many for the angles. */
KERNEL gaussian(float *restrict samples, const int32_t *uniform, int64_t count, const float *its_amplitude) {
    float amplitude = *its_amplitude;
    for (int64_t at = 0; at < count; at++) {
        float up_to_one = (__builtin_fabsf((float)uniform[at]) + 0.5f) * 0x1p-31f;
        float radius = amplitude * __builtin_sqrtf(-logarithm(up_to_one));
        float half_angle = uniform[count + at] * (HALF_PI * 0x1p-31f);
        float cosine = series(half_angle * half_angle, 1);
        float sine = series(half_angle * half_angle, 2) * half_angle;
        samples[2 * at] = radius * (cosine * cosine - sine * sine);
        samples[2 * at + 1] = radius * (2 * sine * cosine);
    }
    return 0;
}
