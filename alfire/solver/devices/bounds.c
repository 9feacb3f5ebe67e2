/* Dual coordinate ascent on the small program of each choice of devices. bounds.py says what the arguments are. */
#include <math.h>
#include <string.h>

/* In place, by Gauss and Jordan. Returns the greatest entry of its diagonal, or -1 if the matrix is not definite. */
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

/* Give the row that s breaks most its best price. Returns what that takes from the constant. */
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

/* numbers holds the constant, the ceiling, the ridge, and the greatest diagonal entry of an inverse that is used. */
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
            /* Each strength's dual stands for its cost and its bounds. */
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
