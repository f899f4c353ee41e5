/* A rank's share of a symmetric matrix in compressed rows. Handing PETSc whole sorted rows is
 * several times as fast as handing it each cell's matrix. A row number of -1 means "left out". */
#include <stdint.h>
#include <stdlib.h>

#define FOR(i, n) for (int64_t i = 0; i < (n); i++)

/* With `columns` NULL, add the length of row i to next[i]. Otherwise write its columns, ascending,
 * from next[i] on. Returns 0, or 1 if memory ran out. */
int couple(int64_t cells, int64_t width, const int32_t *rows, int64_t size, int64_t *next,
           int32_t *columns) {
  int64_t *start = calloc(size + 2, sizeof *start);
  int32_t *around = malloc((cells * width + 1) * sizeof *around);
  int32_t *latest = calloc(size + 1, sizeof *latest);
  const int failed = !start || !around || !latest;
  if (!failed) {
    FOR(k, cells * width) if (rows[k] >= 0) start[rows[k] + 2]++;
    FOR(i, size) start[i + 2] += start[i + 1];
    FOR(cell, cells) FOR(k, width)
      if (rows[cell * width + k] >= 0) around[start[rows[cell * width + k] + 1]++] = cell;
    /* By symmetry, visiting the columns in order fills every row in order. */
    FOR(column, size) for (int64_t k = start[column]; k < start[column + 1]; k++) FOR(m, width) {
      const int32_t row = rows[around[k] * width + m];
      if (row < 0 || latest[row] == column + 1) continue;
      latest[row] = column + 1;
      if (columns) columns[next[row]] = column;
      next[row]++;
    }
  }
  free(start), free(around), free(latest);
  return failed;
}

/* Add the cells' matrices to `values`. */
void add_matrices(int64_t cells, int64_t width, const int32_t *rows, const double *matrices,
                  const int64_t *start, const int32_t *columns, double *values) {
  FOR(cell, cells) {
    const int32_t *own = rows + cell * width;
    int order[width], count = 0;
    FOR(i, width) if (own[i] >= 0) {
      int k = count++;
      for (; k > 0 && own[order[k - 1]] > own[i]; k--) order[k] = order[k - 1];
      order[k] = i;
    }
    FOR(i, count) {
      const double *entries = matrices + (cell * width + order[i]) * width;
      int64_t place = start[own[order[i]]];
      FOR(j, count) {
        while (columns[place] != own[order[j]]) place++;
        values[place] += entries[order[j]];
      }
    }
  }
}
