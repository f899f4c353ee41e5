/* Arithmetic on several numbers at once. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "sizes.h"

#if SINGLE
typedef float real;
typedef int32_t flag;
#else
typedef double real;
typedef int64_t flag;
#endif
#ifdef __AVX512F__
#define LANES (SINGLE ? 16 : 8)
#else
#define LANES (SINGLE ? 8 : 4)
#endif
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define INLINE static inline __attribute__((always_inline))

typedef real lanes __attribute__((vector_size(sizeof(real) * LANES)));
typedef flag flags __attribute__((vector_size(sizeof(real) * LANES)));
static const lanes ZERO = {0};

#define choose(condition, a, b) \
  ((lanes)(((flags)(condition) & (flags)(a)) | (~(flags)(condition) & (flags)(b))))
#define EACH(call) ({ lanes each; FOR(l, LANES) each[l] = call; each; })

/* The density underflows in the tails, which is slow on x86. Until its block ends, this makes the
 * processor take such numbers for zero. */
#if SINGLE && defined(__SSE__)
#include <xmmintrin.h>
INLINE void restore_mode(const unsigned *mode) { _mm_setcsr(*mode); }
#define FLUSH_UNDERFLOW                                                      \
  const unsigned mode __attribute__((cleanup(restore_mode))) = _mm_getcsr(); \
  _mm_setcsr(mode | _MM_FLUSH_ZERO_ON)
#else
#define FLUSH_UNDERFLOW
#endif

/* out[i] = sum over j of table[i * row + j * column] * in[j] */
INLINE void contract(const int m, const int n, const real *table, const int row, const int column,
                     const lanes *restrict in, lanes *restrict out) {
  /* Blocks of nearly equal height, since a low one would wait for its own sums. */
  enum { MOST = 12 };
  const int blocks = (m + MOST - 1) / MOST + !m, low = m / blocks, split = m % blocks * (low + 1);
#define ROWS(start, end, height)                                                          \
  for (int first = start; first < end; first += height) {                                 \
    lanes sum[MOST] = {0};                                                                \
    FOR(j, n) FOR(i, height) sum[i] += table[(first + i) * row + j * column] * in[j];     \
    FOR(i, height) out[first + i] = sum[i];                                               \
  }
  ROWS(0, split, low + 1)
  ROWS(split, m, low)
}

INLINE lanes dot(const int n, const lanes *a, const lanes *b) {
  lanes sum[4] = {0};
  for (int first = 0; first + 4 <= n; first += 4) FOR(i, 4) sum[i] += a[first + i] * b[first + i];
  for (int i = n - n % 4; i < n; i++) sum[0] += a[i] * b[i];
  return n < 4 ? sum[0] : (sum[0] + sum[1]) + (sum[2] + sum[3]);
}
