/* A multifrontal L B L^T factorisation with one pivot block for each vertex. fronts.py does the symbolic analysis.
 *
 * With F = 2 fields the matrix is [W + H, -K^T; -K, -D]. With F = 1 it is a symmetric K.
 * With F = 3 it is [W + H, -K^T, 0; -K, 0, T; 0, T^T, 1 / D], which stands for T D T^T without widening the pattern.
 * A front is a dense lower triangle, stored by columns: first its pivots, then its border. Its update is the Schur
 * complement on the border. A node is a vertex in the elimination order.
 */
#include <stdint.h>
#include <string.h>

typedef struct {
    const int64_t *border_start;
    const int32_t *first, *pivots, (*children)[2];
    const int32_t *row_start, *rows; /* the matrix rows that are assembled into each front */
    const int32_t *node, *indptr, *column, *border; /* `node`, `column`: the node of each row, of each entry */
} Plan;

typedef struct {
    const int64_t *update_start, *lower_start;
    double *lower;
    double *inverse; /* the inverse pivot blocks, by node */
    int32_t *place, *child_rows; /* the first row in the current front of each node, and of each one of a child's border */
} Factors;

/* The arrays of a substitution. Each holds the entries for one right-hand side after the other. */
typedef struct {
    const int64_t *sizes; /* by the names below */
    double *values; /* the right-hand side or the result, by field and local vertex */
    double *x; /* the solution, by node and field */
    double *dense; /* scratch space for the entries of `x` in one front */
} Vectors;
enum { SIDES, VERTICES, NODES };
/* The number of right-hand sides. The condensed system has one at a time, and a constant makes its loops quicker. */
#define SIDE_COUNT (F == 1 ? vectors->sizes[SIDES] : 1)

typedef struct {
    const double *K, *KT, *H, *W, *D, *T, *TT;
    double *stack, *front, *panel;
} Work;

typedef void Gemm(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *, double *, double *,
                  int *);

/* Block sizes. Up to NARROW columns are eliminated without BLAS. An update of over SQUARE columns is split, so that
 * little of the upper triangle is computed. A front with fewer than SMALL rows is cleared by a single memset. */
enum { NARROW = F == 3 ? 6 : 8, SQUARE = 24, SMALL = 96 };

/* Update the columns [left, right), from their diagonal down to row `bottom`, with the eliminated columns [from, to).
 * `panel` holds the eliminated columns as they were before their division by the pivots. */
static void subtract(Gemm *gemm, double *front, double *panel, int n, int from, int to, int left, int right, int bottom)
{
    double minus = -1, one = 1;
    int depth = to - from, width = right - left, top = left;
    if (width > SQUARE) {
        int middle = left + (width + NARROW) / (2 * NARROW) * NARROW;
        subtract(gemm, front, panel, n, from, to, left, middle, right);
        subtract(gemm, front, panel, n, from, to, middle, right, right);
        top = right;
    }
    int height = bottom - top;
    if (height && width && depth)
        gemm("N", "T", &height, &width, &depth, &minus, front + top + (int64_t)from * n, &n,
             panel + left + (int64_t)from * n, &n, &one, front + top + (int64_t)left * n, &n);
}

/* Eliminate the few columns [from, to) by a left-looking loop, and store the inverses of their pivot blocks. */
static void eliminate_narrow(double *restrict front, double *restrict panel, int64_t n, int from, int to,
                             double *restrict inverse)
{
    for (int k = from; k < to; k += F) {
        double *a = front + k * n, *t = panel + k * n, *b = inverse + k * F;
        for (int j = from; j < k; j += F) {
            const double *l = front + j * n, *s = panel + j * n + k;
#pragma GCC ivdep
            for (int i = k; i < n; i++)
                for (int c = 0; c < F; c++)
                    for (int d = 0; d < F; d++)
                        a[i + c * n] -= l[i + d * n] * s[c + d * n];
        }
#if F == 1
        b[0] = 1 / a[k];
#elif F == 3
        double yy = a[k], py = a[k + 1], zy = a[k + 2], pp = a[k + 1 + n], zp = a[k + 2 + n], zz = a[k + 2 + 2 * n];
        double cofactors[] = {pp * zz - zp * zp, zy * zp - py * zz, py * zp - zy * pp};
        double scale = 1 / (yy * cofactors[0] + py * cofactors[1] + zy * cofactors[2]);
        for (int c = 0; c < F; c++)
            b[c] = b[c * F] = scale * cofactors[c];
        b[4] = scale * (yy * zz - zy * zy);
        b[5] = b[7] = scale * (py * zy - yy * zp);
        b[8] = scale * (yy * pp - py * py);
#else
        double scale = 1 / (a[k] * a[k + 1 + n] - a[k + 1] * a[k + 1]);
        b[0] = scale * a[k + 1 + n];
        b[1] = b[2] = -scale * a[k + 1];
        b[3] = scale * a[k];
#endif
#pragma GCC ivdep
        for (int i = k + F; i < n; i++) {
            double was[F];
            for (int c = 0; c < F; c++)
                t[i + c * n] = was[c] = a[i + c * n];
            for (int c = 0; c < F; c++) {
                double sum = 0;
                for (int d = 0; d < F; d++)
                    sum += was[d] * b[d * F + c];
                a[i + c * n] = sum;
            }
        }
    }
}

/* Eliminate the columns [from, to) of a front with `n` rows, by recursive bisection. Later columns are not updated. */
void eliminate(Gemm *gemm, double *front, double *panel, int n, int from, int to, double *inverse)
{
    if (to - from <= NARROW) {
        eliminate_narrow(front, panel, n, from, to, inverse);
        return;
    }
    int middle = from + (to - from + 2 * NARROW - 1) / (2 * NARROW) * NARROW;
    eliminate(gemm, front, panel, n, from, middle, inverse);
    subtract(gemm, front, panel, n, from, middle, middle, to, n);
    eliminate(gemm, front, panel, n, middle, to, inverse);
}

/* Assemble one vertex's matrix row into the front, except for the entries of nodes that are eliminated earlier. */
static void add_row(const Plan *plan, const Work *work, const int32_t *place, int64_t n, int row)
{
    int node = plan->node[row];
    double *a = work->front + place[node] * n;
    for (int e = plan->indptr[row]; e < plan->indptr[row + 1]; e++) {
        if (plan->column[e] < node)
            continue;
        int i = place[plan->column[e]];
#if F == 1
        a[i] += work->K[e];
#else
        a[i] += work->H ? work->H[e] : 0;
        a[i + 1] -= work->KT[e];
        a[i + n] -= work->K[e];
#endif
#if F == 3
        a[i + 2 + n] += work->T[e];
        a[i + 1 + 2 * n] += work->TT[e];
#endif
    }
#if F > 1
    a[place[node]] += work->W[row];
    a[place[node] + (F - 1) * (1 + n)] += work->D[row]; /* the caller passes -D, or 1 / D for F = 3 */
#endif
}

/* Extend-add a child's update, whose `count` vertices begin at the rows `at` of the front.
 * The update is packed by columns, each from its diagonal block down. */
static void add_update(double *restrict front, int64_t n, const double *restrict update, const int32_t *at, int count)
{
    for (int j = 0; j < count; j++)
        for (int c = 0; c < F; c++) {
            double *a = front + (at[j] + c) * n;
            for (int i = j; i < count; i++, update += F) {
                double *entry = a + at[i];
                for (int d = 0; d < F; d++)
                    entry[d] += update[d];
            }
        }
}

/* Return the number of rows of front `f`. */
static int64_t height(const Plan *plan, int f)
{
    return F * (plan->pivots[f] + plan->border_start[f + 1] - plan->border_start[f]);
}

/* Assemble front `f` from its matrix rows and its children's updates. */
void gather(const Plan *plan, const Factors *factors, const Work *work, int f)
{
    int32_t *place = factors->place, *at = factors->child_rows;
    double *front = work->front;
    const int32_t *border = plan->border + plan->border_start[f];
    int count = plan->border_start[f + 1] - plan->border_start[f], p = F * plan->pivots[f];
    int64_t n = height(plan, f);
    for (int i = 0; i < plan->pivots[f]; i++)
        place[plan->first[f] + i] = F * i;
    for (int i = 0; i < count; i++)
        place[border[i]] = p + F * i;
    if (n < SMALL)
        memset(front, 0, n * n * sizeof(double));
    else
        for (int j = 0; j < n; j++) {
            int top = j / F * F;
            memset(front + top + j * n, 0, (n - top) * sizeof(double));
        }
    for (int r = plan->row_start[f]; r < plan->row_start[f + 1]; r++)
        add_row(plan, work, place, n, plan->rows[r]);
    for (int c = 0; c < 2; c++) {
        int child = plan->children[f][c], size = 0;
        if (child < 0)
            continue;
        for (int64_t i = plan->border_start[child]; i < plan->border_start[child + 1]; i++)
            at[size++] = place[plan->border[i]];
        add_update(front, n, work->stack + factors->update_start[child], at, size);
    }
}

/* Store an eliminated front's columns of L, and put its update on the stack. */
void keep(const Plan *plan, const Factors *factors, const Work *work, int f)
{
    int64_t n = height(plan, f), p = F * plan->pivots[f];
    const double *front = work->front;
    double *restrict lower = factors->lower + factors->lower_start[f];
    for (int j = 0; j < p; j++)
        for (int i = j / F * F + F; i < n; i++)
            *lower++ = front[i + j * n];
    double *update = work->stack + factors->update_start[f];
    for (int j = p; j < n; j++) {
        int top = j / F * F;
        memcpy(update, front + top + j * n, (n - top) * sizeof(double));
        update += n - top;
    }
}

/* Assemble, eliminate and store the fronts [begin, end). */
void factorise(const Plan *plan, const Factors *factors, const Work *work, Gemm *gemm, int begin, int end)
{
    for (int f = begin; f < end; f++) {
        int n = height(plan, f), p = F * plan->pivots[f];
        gather(plan, factors, work, f);
        eliminate(gemm, work->front, work->panel, n, 0, p, factors->inverse + (int64_t)F * F * plan->first[f]);
        subtract(gemm, work->front, work->panel, n, 0, p, p, n, n);
        keep(plan, factors, work, f);
    }
}

/* The substitutions take a panel of WIDTH columns of L at a time, so that the vectors are loaded less often. CHUNK rows
 * of a panel stay in the first-level cache while they serve all right-hand sides. */
enum { WIDTH = F == 1 ? 4 : F, CHUNK = 512 };

/* Point `columns` at the panel that begins with column `k` of a front's `lower`, so that a row's number indexes them.
 * The front has `n` rows and `p` columns. Return the panel's width; any columns beyond that repeat the first.
 * `lower` holds one column after the other, each from below its diagonal block down: see `keep`. */
static inline int find_panel(const double *lower, int n, int p, int k, const double **columns)
{
    for (int c = 0; c < WIDTH; c++) {
        int64_t column = k + c < p ? k + c : k, block = column / F * F;
        columns[c] = lower + block * n - block * (block + F) / 2 + (column - block) * (n - block - F) - (block + F);
    }
    return p - k < WIDTH ? p - k : WIDTH;
}

/* Substitute forward through a front's columns, in `dense`, which has `n` entries for each right-hand side. */
static inline void forward_in_front(const double *lower, int n, int p, double *dense, int sides)
{
    for (int k = 0; k < p; k += WIDTH) {
        const double *columns[WIDTH];
        int width = find_panel(lower, n, p, k, columns);
        for (double *t = dense; t < dense + sides * n; t += n)
            for (int c = 0; c < width; c++)
                for (int i = k + c / F * F + F; i < k + width; i++)
                    t[i] -= columns[c][i] * t[k + c];
        for (int top = k + width; top < n; top += CHUNK)
            for (double *t = dense; t < dense + sides * n; t += n) {
                double values[WIDTH];
                for (int c = 0; c < WIDTH; c++)
                    values[c] = c < width ? t[k + c] : 0;
                int bottom = n - top < CHUNK ? n : top + CHUNK;
#pragma GCC ivdep
                for (int i = top; i < bottom; i++)
                    for (int c = 0; c < WIDTH; c++)
                        t[i] -= columns[c][i] * values[c];
            }
    }
}

/* Substitute backward through a front's columns, with the arguments of `forward_in_front`. */
static inline void backward_in_front(const double *lower, int n, int p, double *dense, int sides)
{
    for (int k = (p + WIDTH - 1) / WIDTH * WIDTH - WIDTH; k >= 0; k -= WIDTH) {
        const double *columns[WIDTH];
        int width = find_panel(lower, n, p, k, columns);
        for (int bottom = n; bottom > k + width; bottom -= CHUNK)
            for (double *t = dense; t < dense + sides * n; t += n) {
                double sums[WIDTH] = {0};
                int top = bottom - CHUNK < k + width ? k + width : bottom - CHUNK;
                for (int i = top; i < bottom; i++)
                    for (int c = 0; c < WIDTH; c++)
                        sums[c] += columns[c][i] * t[i];
                for (int c = 0; c < width; c++)
                    t[k + c] -= sums[c];
            }
        for (double *t = dense; t < dense + sides * n; t += n)
            for (int c = width - 1; c >= 0; c--)
                for (int i = k + c / F * F + F; i < k + width; i++)
                    t[k + c] -= columns[c][i] * t[i];
    }
}

/* Forward substitution on the fronts [begin, end): x = B^-1 L^-1 values. `x` must be 0 before the first front. */
void forward(const Plan *plan, const Factors *factors, const Vectors *vectors, int begin, int end)
{
    const int64_t size = vectors->sizes[VERTICES], nodes = vectors->sizes[NODES];
    for (int f = begin; f < end; f++) {
        const int32_t *border = plan->border + plan->border_start[f];
        int count = plan->border_start[f + 1] - plan->border_start[f], p = F * plan->pivots[f], n = p + F * count;
        for (int s = 0; s < SIDE_COUNT; s++) {
            double *restrict x = vectors->x + s * F * nodes, *restrict t = vectors->dense + s * n;
            for (int r = plan->row_start[f]; r < plan->row_start[f + 1]; r++)
                for (int c = 0; c < F; c++)
                    x[F * plan->node[plan->rows[r]] + c] += vectors->values[plan->rows[r] + (s * F + c) * size];
            for (int i = 0; i < n; i++)
                t[i] = i < p ? x[F * plan->first[f] + i] : 0;
        }
        forward_in_front(factors->lower + factors->lower_start[f], n, p, vectors->dense, SIDE_COUNT);
        const double *inverse = factors->inverse + (int64_t)F * F * plan->first[f];
        for (int s = 0; s < SIDE_COUNT; s++) {
            double *restrict x = vectors->x + s * F * nodes, *restrict t = vectors->dense + s * n;
            for (int k = 0; k < p; k++) {
                double value = 0;
                for (int d = 0; d < F; d++)
                    value += inverse[k * F + d] * t[k / F * F + d];
                x[F * plan->first[f] + k] = value;
            }
            for (int i = 0; i < count; i++)
                for (int c = 0; c < F; c++)
                    x[F * border[i] + c] += t[p + F * i + c];
        }
    }
}

/* Back substitution on the fronts [begin, end), in reverse order: values = L^-T x. */
void backward(const Plan *plan, const Factors *factors, const Vectors *vectors, int begin, int end)
{
    const int64_t size = vectors->sizes[VERTICES], nodes = vectors->sizes[NODES];
    for (int f = end - 1; f >= begin; f--) {
        const int32_t *border = plan->border + plan->border_start[f];
        int count = plan->border_start[f + 1] - plan->border_start[f], p = F * plan->pivots[f], n = p + F * count;
        for (int s = 0; s < SIDE_COUNT; s++) {
            double *restrict x = vectors->x + s * F * nodes, *restrict t = vectors->dense + s * n;
            for (int k = 0; k < p; k++)
                t[k] = x[F * plan->first[f] + k];
            for (int i = 0; i < count; i++)
                for (int c = 0; c < F; c++)
                    t[p + F * i + c] = x[F * border[i] + c];
        }
        backward_in_front(factors->lower + factors->lower_start[f], n, p, vectors->dense, SIDE_COUNT);
        for (int s = 0; s < SIDE_COUNT; s++) {
            double *restrict x = vectors->x + s * F * nodes, *restrict t = vectors->dense + s * n;
            for (int k = 0; k < p; k++)
                x[F * plan->first[f] + k] = t[k];
            for (int r = plan->row_start[f]; r < plan->row_start[f + 1]; r++)
                for (int c = 0; c < F; c++)
                    vectors->values[plan->rows[r] + (s * F + c) * size] = x[F * plan->node[plan->rows[r]] + c];
        }
    }
}
