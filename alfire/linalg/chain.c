/* Block tridiagonal elimination of [W, -K^T; -K, -D] along a line. chain.py describes the arrays. */
#include <stdint.h>

typedef struct {
    const int32_t *order;
    const uint8_t *joint;
    const double (*link)[3];
    double (*inverse)[3]; /* (yy, yp, pp) of each symmetric pivot's inverse; 0 at a joint, which decouples the line */
} Line;

/* The columns of `link`: the diagonal of K, and the entries of K and of K^T that couple to the left neighbour. */
enum { OWN, BACK, BACK_T };

/* Compute the inverse of each vertex's 2 by 2 pivot, from left to right. */
void factorise(const Line *line, const double *W, const double *D, int size)
{
    double yy = 0, yp = 0, pp = 0;
    for (int i = 0; i < size; i++) {
        const double k = line->link[i][BACK], kt = line->link[i][BACK_T];
        int v = line->order[i];
        double a = W[v] - kt * kt * pp, b = -line->link[i][OWN] - kt * k * yp, c = -D[v] - k * k * yy;
        double scale = line->joint[v] ? 0 : 1 / (a * c - b * b);
        line->inverse[i][0] = yy = scale * c;
        line->inverse[i][1] = yp = -scale * b;
        line->inverse[i][2] = pp = scale * a;
    }
}

/* Solve by forward and back substitution, with the joints held at 0.
 * The right-hand side `right` and the solution `x` hold `size` entries of y, followed by `size` entries of p. */
void solve(const Line *line, const double *right, double *x, int size)
{
    double y = 0, p = 0;
    for (int i = 0; i < size; i++) {
        const double *inverse = line->inverse[i];
        int v = line->order[i];
        double r = right[v] + line->link[i][BACK_T] * p, s = right[v + size] + line->link[i][BACK] * y;
        x[v] = y = inverse[0] * r + inverse[1] * s;
        x[v + size] = p = inverse[1] * r + inverse[2] * s;
    }
    for (int i = size - 2; i >= 0; i--) {
        const double *inverse = line->inverse[i];
        int v = line->order[i];
        double r = line->link[i + 1][BACK] * p, s = line->link[i + 1][BACK_T] * y;
        y = x[v] += inverse[0] * r + inverse[1] * s;
        p = x[v + size] += inverse[1] * r + inverse[2] * s;
    }
}
