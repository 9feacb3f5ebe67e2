/* The interior iteration's passes over all bounds. In NumPy they would cost as much as its linear solves.
 *
 * Bound i belongs to `entry[i]` of z. The first `lower` of the `count` bounds are lower ones.
 */
#include <math.h>
#include <stdint.h>

/* The slope that makes each product of slack and dual change by the share `change`. `slope` starts as 0. */
void push(int count, int lower, const int32_t *entry, const double *dual, const double *change, double *slope)
{
    for (int i = 0; i < count; i++)
        slope[entry[i]] += (i < lower ? -1 : 1) * dual[i] * change[i];
}

/* The shares by which the step `dz` changes the slacks and the duals. `shares` comes in holding `change` second. */
void share(int count, int lower, const int32_t *entry, const double *slack, const double *dz, double *shares)
{
    for (int i = 0; i < count; i++) {
        shares[i] = (i < lower ? 1 : -1) * dz[entry[i]] / slack[i];
        shares[i + count] -= shares[i];
    }
}

/* For each of `blends` weights, the greatest share by which `shares + weight * more` lowers anything. */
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

/* Gondzio's corrector: the change that brings each product, after a step of `length`, to within a band of `aim`. */
void recentre(int count, const double *shares, const double *aim, double length, double low, double high,
              double *change)
{
    for (int i = 0; i < count; i++) {
        double product = (1 + length * shares[i]) * (1 + length * shares[i + count]);
        change[i] = fmax(fmin(fmax(product, low * aim[i]), high * aim[i]) - product, -high * aim[i]) / length;
    }
}
