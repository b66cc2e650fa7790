/* Plays a script from stdin on the export named "filter", and writes each call's result to stdout.
 *
 * A call is three int64s (what to do, the bytes of its first array, those of its second) and those
 * arrays. An array of no bytes is NULL. A result is three int64s (the status, the length of the
 * cautions, the numbers written), the cautions and any error, and those numbers.
 */
#define _DEFAULT_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "filter.h"

enum { STEP, UPDATE, PREDICT, VALUES, SET_C, MOVE, PAGE = 1 << 16 };

/* Any access past the block's end is a fault, and so is one before its start under Valgrind. */
static void *new_block(void)
{
#ifdef ON_THE_HEAP
    void *block;
    return posix_memalign(&block, FILTER_ALIGNMENT, FILTER_BYTES) ? NULL : block;
#else
    size_t size = ((size_t)FILTER_BYTES + PAGE - 1) / PAGE * PAGE;
    char *room = mmap(NULL, size + 2 * PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mprotect(room + PAGE, size, PROT_READ | PROT_WRITE);
    return memset(room + PAGE + size - FILTER_BYTES, 0xff, FILTER_BYTES);
#endif
}

static void *take(int64_t bytes)
{
    void *array = bytes ? malloc(bytes) : NULL;
    if (bytes && fread(array, bytes, 1, stdin) != 1)
        exit(3);
    return array;
}

int main(void)
{
    static void *memory;
    int64_t call[3];
    int status = filter_init(memory = new_block());
    if (status)
        return fputs(filter_message(status), stderr), 2;

    while (fread(call, sizeof call, 1, stdin) == 1) {
        void *first = take(call[1]), *second = take(call[2]);
        int64_t count = call[0] == VALUES    ? call[1] / 8 * FILTER_VECTORS
                        : call[0] <= PREDICT ? FILTER_MEAN_SIZE
                                             : 0;
        filter_real *out = count ? calloc(count, sizeof *out) : NULL;
        char cautions[4096] = "";
        const char *caution;
        status = 0;
        if (call[0] == STEP)
            status = filter_step(memory, first, second, out);
        else if (call[0] == UPDATE)
            status = filter_update(memory, first, second, out);
        else if (call[0] == PREDICT)
            status = filter_predict(memory, second, out);
        else if (call[0] == VALUES)
            status = filter_values(memory, first, call[1] / 8, out);
        else if (call[0] == MOVE) {
            void *old = memory;
            memory = memcpy(new_block(), old, FILTER_BYTES);
            memset(old, 0xff, FILTER_BYTES);
#ifdef ON_THE_HEAP
            free(old);
#endif
        }
#if defined(POINTS)
        else
            status = filter_set_C(memory, first, second);
#elif defined(FILTER_C_SIZE)
        else
            status = filter_set_C(memory, second);
#endif
        while ((caution = filter_caution(memory)))
            strcat(strcat(cautions, caution), "\n");
        if (status)
            strcat(cautions, filter_message(status));
        int64_t result[] = {status, strlen(cautions), count};
        fwrite(result, sizeof result, 1, stdout);
        fputs(cautions, stdout);
        if (count)
            fwrite(out, sizeof *out, count, stdout);
        free(first), free(second), free(out);
    }
    return 0;
}
