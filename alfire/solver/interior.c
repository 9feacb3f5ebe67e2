/* The interior-point iteration's loops over all bounds. In NumPy they would cost as much as its linear solves.
 *
 * Bound i belongs to `entry[i]` of z. The first `lower` of the `count` bounds are lower bounds.
 * `shares` holds a step's relative changes: those of all slacks, followed by those of all dual variables.
 */
#include <math.h>
#include <stdint.h>

/* Add to `slope` the right-hand side that changes each product of slack and dual by the relative amount `change`. */
void push(int count, int lower, const int32_t *entry, const double *dual, const double *change, double *slope)
{
    for (int i = 0; i < count; i++)
        slope[entry[i]] += (i < lower ? -1 : 1) * dual[i] * change[i];
}

/* Fill `shares` for the step `dz`. On entry its second half holds the relative change of each product. */
void share(int count, int lower, const int32_t *entry, const double *slack, const double *dz, double *shares)
{
    for (int i = 0; i < count; i++) {
        shares[i] = (i < lower ? 1 : -1) * dz[entry[i]] / slack[i];
        shares[i + count] -= shares[i];
    }
}

/* For each of the `blends` weights, raise `fall[k]` to the largest relative decrease in `shares + weights[k] * more`.
 * The inverse of that decrease is the step length to the boundary. */
void falls(int count, const double *shares, const double *more, int blends, const double *weights, double *fall)
{
    enum { CHUNK = 1024 };
    for (int start = 0; start < count; start += CHUNK)
        for (int k = 0; k < blends; k++) {
            int end = count - start < CHUNK ? count : start + CHUNK;
            double most = fall[k];
            for (int i = start; i < end; i++)
                most = fmax(most, -shares[i] - weights[k] * more[i]);
            fall[k] = most;
        }
}

/* Compute Gondzio's corrector: the `change` that moves each product, after a step of `length`, into
 * [low * aim, high * aim]. Both `change` and the target `aim` are relative to the current product. */
void recentre(int count, const double *shares, const double *aim, double length, double low, double high,
              double *change)
{
    for (int i = 0; i < count; i++) {
        double product = (1 + length * shares[i]) * (1 + length * shares[i + count]);
        change[i] = fmax(fmin(fmax(product, low * aim[i]), high * aim[i]) - product, -high * aim[i]) / length;
    }
}
