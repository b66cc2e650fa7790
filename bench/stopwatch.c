/* Times a filter on the measurements in stdin. Its arguments are their number, the timings to
 * take, and the steps in each. It writes doubles: the seconds from init to the first step's end,
 * those of a step in each timing, and the mean after the first hundred. */
#define _POSIX_C_SOURCE 200112L
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "filter.h"

static double now(void)
{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

static void put(double value) { fwrite(&value, sizeof value, 1, stdout); }

int main(int count, char **words)
{
    long frames = atol(words[1]), timings = atol(words[2]), steps = atol(words[3]), at = 0;
    filter_real(*y)[FILTER_OUTPUTS] = malloc(frames * sizeof *y);
    static filter_real mean[FILTER_STATES];
    double *seconds = calloc(timings, sizeof *seconds);
    void *memory;
    if (count != 4 || fread(y, sizeof *y, frames, stdin) != (size_t)frames ||
        posix_memalign(&memory, FILTER_ALIGNMENT, FILTER_BYTES))
        return 2;

    double start = now();
    int failed = filter_init(memory) || filter_step(memory, y[0], NULL, WRITES ? mean : NULL);
    put(now() - start);
    for (long k = 0; k < timings; k++) {
        start = now();
        for (long i = 0; i < steps; i++) {
            at = at + 1 < frames ? at + 1 : 0;
            failed |= filter_step(memory, y[at], NULL, WRITES ? mean : NULL);
        }
        seconds[k] = (now() - start) / steps;
    }
    fwrite(seconds, sizeof *seconds, timings, stdout);

    failed |= filter_init(memory);
    for (at = 0; at < 100; at++)
        failed |= filter_step(memory, y[at], NULL, WRITES ? mean : NULL);
    for (long i = 0; i < FILTER_STATES; i++)
        put(mean[i]);
    return failed;
}
