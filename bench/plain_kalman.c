/* The textbook filter as one would write it by hand, with its sizes N and P known when compiling.
 * It has the calls of an export. It uses the symmetry where that pays, solves by a
 * Cholesky factor, and takes a measurement that has a NaN as lost. matrices.h has the model. */
#include <math.h>
#include <string.h>

#include "matrices.h"

typedef struct {
    double x[N], cov[N][N];
} State;

int filter_init(void *memory)
{
    State *s = memset(memory, 0, sizeof(State));
    memcpy(s->cov, P0, sizeof P0);
    return 0;
}

static void update(State *restrict s, const double *restrict y)
{
    double W[P][N] = {{0}}, L[P][P], v[P];
    for (int i = 0; i < P; i++) {
        v[i] = y[i];
        for (int k = 0; k < N; k++) {
            v[i] -= C[i][k] * s->x[k];
            for (int j = 0; j < N; j++)
                W[i][j] += C[i][k] * s->cov[k][j];
        }
        for (int j = 0; j <= i; j++) {
            L[i][j] = R[i][j];
            for (int k = 0; k < N; k++)
                L[i][j] += W[i][k] * C[j][k];
        }
    }
    for (int i = 0; i < P; i++) { /* L keeps 1 over its diagonal. */
        for (int j = 0; j <= i; j++) {
            double rest = L[i][j];
            for (int k = 0; k < j; k++)
                rest -= L[i][k] * L[j][k];
            L[i][j] = j < i ? rest * L[j][j] : 1 / sqrt(rest);
        }
        for (int k = 0; k < i; k++) {
            v[i] -= L[i][k] * v[k];
            for (int j = 0; j < N; j++)
                W[i][j] -= L[i][k] * W[k][j];
        }
        v[i] *= L[i][i];
        for (int j = 0; j < N; j++) {
            W[i][j] *= L[i][i];
            s->x[j] += v[i] * W[i][j];
        }
    }
    for (int i = 0; i < N; i++)
        for (int k = 0; k < P; k++)
            for (int j = 0; j < N; j++)
                s->cov[i][j] -= W[k][i] * W[k][j];
}

static void predict(State *restrict s)
{
    double half[N][N] = {{0}}, x[N] = {0};
    for (int i = 0; i < N; i++)
        for (int k = 0; k < N; k++) {
            x[i] += A[i][k] * s->x[k];
            for (int j = 0; j < N; j++)
                half[i][j] += A[i][k] * s->cov[k][j];
        }
    memcpy(s->x, x, sizeof x);
    for (int i = 0; i < N; i++)
        for (int j = 0; j <= i; j++) {
            double sum = Q[i][j];
            for (int k = 0; k < N; k++)
                sum += half[i][k] * A[j][k];
            s->cov[i][j] = s->cov[j][i] = sum;
        }
}

int filter_step(void *memory, const double *y, const double *u, double *mean)
{
    State *s = memory;
    int seen = 1;
    (void)u;
    for (int i = 0; i < P; i++)
        seen &= !isnan(y[i]);
    if (seen)
        update(s, y);
    predict(s);
    memcpy(mean, s->x, sizeof s->x);
    return 0;
}
