/* Where the cells of a refined mesh lie in their parents. */
#include "lanes.h"

/* Each vertex of a refined cell is the midpoint of two vertices i <= j of its parent. The cell's
 * code has these pairs as its digits, i (DIM + 1) + j, in base (DIM + 1)^2. */
void locate_children(int64_t count, const double (*children)[DIM + 1][DIM], const int32_t *parent,
                     const double (*parents)[DIM + 1][DIM], int32_t *code) {
  for (int64_t cell = 0; cell < count; cell++) {
    const double(*corner)[DIM] = parents[parent[cell]];
    code[cell] = 0;
    FOR(v, DIM + 1) {
      double nearest = INFINITY;
      int digit = 0;
      FOR(j, DIM + 1) FOR(i, j + 1) {
        double distance = 0;
        FOR(a, DIM) distance += fabs(children[cell][v][a] - (corner[i][a] + corner[j][a]) / 2);
        digit = distance < nearest ? i * (DIM + 1) + j : digit;
        nearest = MIN(distance, nearest);
      }
      code[cell] = code[cell] * (DIM + 1) * (DIM + 1) + digit;
    }
  }
}

/* The children's nodal values from their parents', by the transposed matrix of each one's kind. */
void embed(int64_t count, int64_t size, int64_t components, const int32_t *parent,
           const int32_t *kind, const double matrices[][size][size],
           const double coarse[][size][components], double fine[][size][components]) {
  for (int64_t cell = 0; cell < count; cell++) FOR(c, components) {
    double values[size];
    FOR(i, size) values[i] = 0;
    FOR(j, size) FOR(i, size) values[i] += matrices[kind[cell]][j][i] * coarse[parent[cell]][j][c];
    FOR(i, size) fine[cell][i][c] = values[i];
  }
}
