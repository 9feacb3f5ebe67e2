/* Gauss-Seidel on the 2 by 2 blocks of [W + H, -K^T; -K, -D], within one rank's vertices.
 *
 * A vector holds `size` entries of y, followed by `size` entries of p. `right` is the right-hand side.
 */
#include <stdint.h>

typedef struct {
    const int32_t *indptr, *indices;
    const double *K, *KT, *H, *W, *D;
    const double (*inverse)[3]; /* (yy, yp, pp) of the inverse of each symmetric diagonal block */
} Rows;

/* Write the residuals of the two equations of vertex `i` to `out`. */
static inline void row_residual(const Rows *a, int size, int i, const double *right, const double *x, double *out)
{
    const double *y = x, *p = x + size;
    double first = right[i] - a->W[i] * y[i], second = right[i + size] + a->D[i] * p[i];
    for (int e = a->indptr[i]; e < a->indptr[i + 1]; e++) {
        first += a->KT[e] * p[a->indices[e]];
        second += a->K[e] * y[a->indices[e]];
    }
    if (a->H)
        for (int e = a->indptr[i]; e < a->indptr[i + 1]; e++)
            first -= a->H[e] * y[a->indices[e]];
    out[0] = first;
    out[1] = second;
}

/* Compute result = right - A x. */
void residual(const Rows *a, int size, const double *right, const double *x, double *result)
{
    for (int i = 0; i < size; i++) {
        double r[2];
        row_residual(a, size, i, right, x, r);
        result[i] = r[0];
        result[i + size] = r[1];
    }
}

/* Improve `x` by one symmetric sweep: forward through the vertices, and then backward. */
void sweep(const Rows *a, int size, const double *right, double *x)
{
    for (int64_t k = 0; k < 2 * (int64_t)size; k++) {
        int i = k < size ? k : 2 * (int64_t)size - 1 - k;
        double r[2];
        row_residual(a, size, i, right, x, r);
        x[i] += a->inverse[i][0] * r[0] + a->inverse[i][1] * r[1];
        x[i + size] += a->inverse[i][1] * r[0] + a->inverse[i][2] * r[1];
    }
}
