/* Lower bounds for subsets of devices, by dual coordinate ascent on each subset's quadratic program. */
#include <math.h>
#include <string.h>

/* Invert a in place by Gauss-Jordan elimination. Return the largest diagonal entry of the inverse, or -1 if a is not
   positive definite. */
static double invert(int k, double a[k][k])
{
    double greatest = 0;
    for (int p = 0; p < k; p++) {
        if (!(a[p][p] > 0)) return -1;
        double pivot = 1 / a[p][p];
        a[p][p] = 1;
        for (int j = 0; j < k; j++) a[p][j] *= pivot;
        for (int i = 0; i < k; i++) {
            if (i == p) continue;
            double factor = a[i][p];
            a[i][p] = 0;
            for (int j = 0; j < k; j++) a[i][j] -= factor * a[p][j];
        }
    }
    for (int p = 0; p < k; p++) greatest = fmax(greatest, a[p][p]);
    return greatest;
}

/* Take an exact ascent step in the multiplier of the row that s violates most, and add its contribution to the linear
   term g. Return the amount to subtract from the Lagrangian's constant. own holds the indices of the k unknowns, and
   values is workspace for the m rows. */
static double price_worst(int k, const int *own, int m, const double *columns, const double *limits, const double *s,
                          double inverse[k][k], double *g, double *values)
{
    int worst = -1;
    double excess = 0, square = 1e-100;
    memset(values, 0, m * sizeof(double));
    for (int i = 0; i < k; i++)
        for (int r = 0; r < m; r++) values[r] += s[i] * columns[own[i] * m + r];
    for (int r = 0; r < m; r++) {
        double beyond = values[r] - fmin(fmax(values[r], limits[r]), limits[m + r]);
        if (fabs(beyond) > fabs(excess)) excess = beyond, worst = r;
    }
    if (worst < 0) return 0;
    for (int i = 0; i < k; i++)
        for (int j = 0; j < k; j++) square += columns[own[i] * m + worst] * inverse[i][j] * columns[own[j] * m + worst];
    for (int i = 0; i < k; i++) g[i] += excess / square * columns[own[i] * m + worst];
    return excess / square * (values[worst] - excess);
}

/* For each subset of the n unknowns, bound the minimum of s.Q s / 2 + slopes.s + beta.|s| + constant from below.

   choices  count x k: the unknowns of each subset; all others are 0
   box      2 x n: the lower and the upper bounds on s
   columns  n x m: the transpose of the constraint matrix
   limits   2 x m: the lower and the upper bounds on the rows
   sweeps   the greatest number of sweeps for a subset
   numbers  the constant; the cutoff at which the ascent stops; the ridge added to the diagonal of Q; and the largest
            diagonal entry of the inverse Hessian for which a bound is computed
   values   workspace of length m
   result   count: the bounds; an entry is left unchanged if its Hessian is nearly singular */
void ascend(int count, int k, const int *choices, int n, const double *Q, const double *slopes, const double *beta,
            const double *box, int m, const double *columns, const double *limits, int sweeps, const double *numbers,
            double *values, double *result)
{
    double inverse[k][k], g[k], duals[k], s[k], kinks[k];
    for (int c = 0; c < count; c++) {
        const int *own = choices + c * k;
        double constant = numbers[0];
        for (int i = 0; i < k; i++) {
            for (int j = 0; j < k; j++) inverse[i][j] = Q[own[i] * n + own[j]] + (i == j) * numbers[2];
            g[i] = slopes[own[i]], duals[i] = 0;
        }
        double greatest = invert(k, inverse);
        for (int sweep = 0; sweep < sweeps && 0 < greatest && greatest <= numbers[3]; sweep++) {
            for (int i = 0; i < k; i++) {
                s[i] = 0;
                for (int j = 0; j < k; j++) s[i] -= inverse[i][j] * (g[j] + duals[j]);
            }
            /* Each unknown has one dual variable for its L1 cost and its bounds. Update it by a proximal step. */
            for (int i = 0; i < k; i++) {
                double loose = s[i] + inverse[i][i] * duals[i];
                double shrunk = copysign(fmax(fabs(loose) - beta[own[i]] * inverse[i][i], 0), loose);
                kinks[i] = fmin(fmax(shrunk, box[own[i]]), box[n + own[i]]);
                double change = (loose - kinks[i]) / inverse[i][i] - duals[i];
                duals[i] += change;
                for (int j = 0; j < k; j++) s[j] -= inverse[j][i] * change;
            }
            result[c] = constant;
            for (int i = 0; i < k; i++)
                result[c] += (g[i] + duals[i]) * s[i] / 2 + beta[own[i]] * fabs(kinks[i]) - duals[i] * kinks[i];
            if (result[c] >= numbers[1]) break;
            constant -= price_worst(k, own, m, columns, limits, s, inverse, g, values);
        }
    }
}
