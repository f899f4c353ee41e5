/* Arithmetic on several numbers at once. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define INLINE static inline __attribute__((always_inline))

typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef int64_t flags __attribute__((vector_size(8 * LANES)));
static const lanes ZERO = {0};

#define choose(condition, a, b) \
  ((lanes)(((flags)(condition) & (flags)(a)) | (~(flags)(condition) & (flags)(b))))
#define EACH(call) ({ lanes each; FOR(l, LANES) each[l] = call; each; })

/* out[i] = sum over j of table[i * row + j * column] * in[j] */
INLINE void contract(const int m, const int n, const double *table, const int row, const int column,
                     const lanes *restrict in, lanes *restrict out) {
  enum { BLOCK = 8 };
  const int whole = m - m % BLOCK;
  for (int first = 0; first < whole; first += BLOCK) {
    lanes sum[BLOCK] = {0};
    FOR(j, n) FOR(i, BLOCK) sum[i] += table[(first + i) * row + j * column] * in[j];
    FOR(i, BLOCK) out[first + i] = sum[i];
  }
  lanes sum[BLOCK] = {0};
  FOR(j, n) FOR(i, m % BLOCK) sum[i] += table[(whole + i) * row + j * column] * in[j];
  FOR(i, m % BLOCK) out[whole + i] = sum[i];
}

INLINE lanes dot(const int n, const lanes *a, const lanes *b) {
  lanes sum = ZERO;
  FOR(i, n) sum += a[i] * b[i];
  return sum;
}
