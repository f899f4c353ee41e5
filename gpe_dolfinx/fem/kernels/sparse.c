/* A rank's share of a symmetric matrix in compressed rows. Handing PETSc whole sorted rows is
 * several times as fast as handing it each cell's matrix. A row number of -1 means "left out". */
#include <stdint.h>
#include <stdlib.h>

#define FOR(i, n) for (int64_t i = 0; i < (n); i++)

/* With `columns` NULL, add the length of row i to next[i]. Otherwise write its columns, ascending,
 * from next[i] on, and note in `places` how far along its row each entry of each cell's matrix is.
 * Returns 0, or 1 if memory ran out. */
int couple(int64_t cells, int64_t width, const int32_t *rows, int64_t size, int64_t *next,
           const int64_t *start, int32_t *columns, uint16_t *places) {
  typedef struct {
    int32_t cell, node;
  } Slot;
  int64_t *first = calloc(size + 2, sizeof *first);
  Slot *around = malloc((cells * width + 1) * sizeof *around);
  int32_t *latest = calloc(size + 1, sizeof *latest);
  const int failed = !first || !around || !latest;
  if (!failed) {
    FOR(k, cells * width) if (rows[k] >= 0) first[rows[k] + 2]++;
    FOR(i, size) first[i + 2] += first[i + 1];
    FOR(cell, cells) FOR(k, width)
      if (rows[cell * width + k] >= 0) around[first[rows[cell * width + k] + 1]++] = (Slot){cell, k};
    /* By symmetry, visiting the columns in order fills every row in order. */
    FOR(column, size) for (int64_t k = first[column]; k < first[column + 1]; k++) FOR(m, width) {
      const int64_t entry = around[k].cell * width + m, row = rows[entry];
      if (row < 0) continue;
      next[row] += latest[row] != column + 1;
      latest[row] = column + 1;
      if (!columns) continue;
      columns[next[row] - 1] = column;
      places[entry * width + around[k].node] = next[row] - 1 - start[row];
    }
  }
  free(first), free(around), free(latest);
  return failed;
}

/* Add the cells' matrices to `values`. */
void add_matrices(int64_t cells, int64_t width, const int32_t *rows, const double *matrices,
                  const uint16_t *places, const int64_t *start, double *values) {
  FOR(cell, cells) FOR(i, width) {
    const int64_t entry = cell * width + i;
    if (rows[entry] >= 0) FOR(j, width) if (rows[cell * width + j] >= 0)
      values[start[rows[entry]] + places[entry * width + j]] += matrices[entry * width + j];
  }
}

/* Each cell has `size` nodes, of which those from `width` on are eliminated. `extension` gives them
 * from the others. Add what the columns of f have there to the others' entries in `out`. */
void condense(int64_t cells, int64_t size, int64_t width, const int32_t dofs[][size],
              const double extension[][size - width][width], int64_t columns,
              const double f[][columns], int64_t stride, double out[][stride]) {
  FOR(cell, cells) FOR(c, columns) {
    double shares[width];
    FOR(j, width) shares[j] = 0;
    FOR(i, size - width) FOR(j, width) shares[j] += extension[cell][i][j] * f[dofs[cell][width + i]][c];
    FOR(j, width) out[dofs[cell][j]][c] += shares[j];
  }
}

/* Solve for w at the eliminated nodes, given it at the others. `inverse` is of their own matrix. */
void extend(int64_t cells, int64_t size, int64_t width, const int32_t dofs[][size],
            const double extension[][size - width][width],
            const double inverse[][size - width][size - width], int64_t columns,
            const double f[][columns], double w[][columns]) {
  FOR(cell, cells) FOR(c, columns) {
    double known[size];
    FOR(j, size) known[j] = (j < width ? w : f)[dofs[cell][j]][c];
    FOR(i, size - width) {
      double outer = 0, inner = 0;
      FOR(j, width) outer += extension[cell][i][j] * known[j];
      FOR(j, size - width) inner += inverse[cell][i][j] * known[width + j];
      w[dofs[cell][width + i]][c] = outer + inner;
    }
  }
}
