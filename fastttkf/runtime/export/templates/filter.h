/* $name.h: a Kalman filter, exported by fastttkf $version. Link it with
 *
 *     cc main.c $name.o $libraries
 *
$dependence
$target
 *
 * The plan's report:
 *
$report
 */
#ifndef FASTTTKF_EXPORT_${name}_H
#define FASTTTKF_EXPORT_${name}_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef $real ${name}_real;

#define ${NAME}_STATES $states
#define ${NAME}_OUTPUTS $outputs /* the length of y */
#define ${NAME}_INPUTS $inputs /* the length of u */
#define ${NAME}_VECTORS $vectors /* the numbers for each state and each row of C, side by side */
#define ${NAME}_MEAN_SIZE $written /* the length of mean */
#define ${NAME}_BYTES $bytes /* the memory of one filter */
#define ${NAME}_ALIGNMENT 64

/* What the functions return. A call that fails leaves the filter as it was. */
enum {
$statuses
};

/* Start a filter in ${NAME}_BYTES of memory that is aligned to ${NAME}_ALIGNMENT.
 * That block is the whole filter. It holds no pointer, so a copy of it is a checkpoint. Filters in
 * different blocks may run in different threads. */
int ${name}_init(void *memory);

/* update takes in a measurement y, predict moves one step ahead, and step does both.
 * NaN marks a missing entry of y, and NULL a y that is missing whole.
 * u is the known input, and NULL stands for $absent. mean may be NULL too.
$mean */
int ${name}_step(void *memory, const ${name}_real *y, const ${name}_real *u, ${name}_real *mean);
int ${name}_update(void *memory, const ${name}_real *y, const ${name}_real *u, ${name}_real *mean);
int ${name}_predict(void *memory, const ${name}_real *u, ${name}_real *mean);

/* Write the estimate of `count` states to out, which holds count * ${NAME}_VECTORS numbers. */
int ${name}_values(void *memory, const int64_t *indices, int64_t count, ${name}_real *out);

$set_C

/* Return a warning that you have not yet read, or NULL. Each is returned once. */
const char *${name}_caution(void *memory);

/* Return what a status means. */
const char *${name}_message(int status);

#ifdef __cplusplus
}
#endif

#endif
