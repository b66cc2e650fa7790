/* An example: ten steps of the filter in $name.h. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "$name.h"

enum { SHOWN = $shown }; /* the first states, which are printed */

/* Put your own sensor here. These numbers are made up, so the filter may warn of them. */
static void measure(int step, ${name}_real *y)
{
    for (int i = 0; i < ${NAME}_OUTPUTS; i++)
        y[i] = (${name}_real)(0.1 * sin(0.1 * step + i));
}

static void check(int status)
{
    if (status != ${NAME}_OK) {
        fprintf(stderr, "$name: %s\n", ${name}_message(status));
        exit(EXIT_FAILURE);
    }
}

int main(void)
{
    static ${name}_real y[${NAME}_OUTPUTS], shown[SHOWN * ${NAME}_VECTORS];
    const int64_t indices[] = {0, 1, 2, 3};
    const char *caution;

    /* C99 has no aligned_alloc. A static array that is aligned would serve as well. */
    char *room = malloc(${NAME}_BYTES + (size_t)${NAME}_ALIGNMENT);
    void *memory = room ? room + -(uintptr_t)room % ${NAME}_ALIGNMENT : NULL;
    check(${name}_init(memory));

    for (int step = 0; step < 10; step++) {
        measure(step, y);
        check(${name}_step(memory, y, NULL, NULL));
        while ((caution = ${name}_caution(memory)))
            fprintf(stderr, "$name: note: %s\n", caution);

        check(${name}_values(memory, indices, SHOWN, shown));
        printf("step %d:", step);
        for (int i = 0; i < SHOWN * ${NAME}_VECTORS; i++)
            printf(" %10.4g", (double)shown[i]);
        printf("\n");
    }
    free(room);
    return EXIT_SUCCESS;
}
