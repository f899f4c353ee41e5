/* Exact integrals over one simplex: the fast path for the forms in forms.py.
 *
 * Every `lanes` value holds one number for each of LANES simplices, so the code reads as if it
 * handled one simplex, and runs on vector registers. kernels.py defines:
 *
 *   DIM  the dimension             NU  nodes of P_p, which holds u
 *   NC   real components of u      NW  nodes of P_2p, which holds V and products such as |u|^2
 *   NG   dimension of P_(p-1)      NI  nodes of P_p inside the simplex; they come last
 *
 * For w and f in P_2p, the integral of w f is a weighted sum of f at the nodes of P_2p. These
 * weights are the "moments" of w below.
 */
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
static const lanes ZERO = {0};

typedef struct {
  const double (*basis)[NW];         /* [NU]: P_p's basis at the nodes of P_2p */
  const double (*mass)[NW];          /* [NW]: the mass matrix of P_2p */
  const double *weights;             /* [NW]: the moments of 1 */
  const double (*gradient)[NG][NU];  /* [DIM]: derivatives in an orthonormal basis */
  const double (*stiffness)[NU][DIM * (DIM + 1) / 2];
  const double (*derivative)[NU][NU]; /* [DIM]: derivatives at the nodes of P_p */
  const double (*nodes)[DIM + 1];     /* [NU]: barycentric coordinates */
} Tables;

typedef struct {
  lanes corner[DIM + 1][DIM];
  lanes inverse[DIM][DIM]; /* of the Jacobian */
  lanes size;              /* |det J| */
} Simplex;

typedef struct {
  lanes value[NC][NW];
  lanes gradient[NC][DIM][NG];
  lanes turned[NC][NW]; /* L_z u, if u is complex */
} Field;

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

/* Complete a simplex whose corners are set. */
INLINE void measure(Simplex *s) {
  lanes J[DIM][DIM], det = ZERO;
  FOR(a, DIM) FOR(k, DIM) J[a][k] = s->corner[k + 1][a] - s->corner[0][a];
  FOR(k, DIM) FOR(a, DIM) {
#if DIM == 1
    s->inverse[k][a] = ZERO + 1;
#elif DIM == 2
    s->inverse[k][a] = k == a ? J[1 - a][1 - k] : -J[1 - a][1 - k];
#else
    const int b = (a + 1) % 3, c = (a + 2) % 3, l = (k + 1) % 3, m = (k + 2) % 3;
    s->inverse[k][a] = J[b][l] * J[c][m] - J[b][m] * J[c][l];
#endif
  }
  FOR(a, DIM) det += s->inverse[0][a] * J[a][0];
  const lanes reciprocal = 1 / det;
  FOR(k, DIM) FOR(a, DIM) s->inverse[k][a] *= reciprocal;
  FOR(l, LANES) s->size[l] = fabs(det[l]);
}

/* Moments on the reference cell, from nodal values and a table such as Tables.mass. */
static void moments(const double (*table)[NW], const lanes *nodal, lanes *out) {
  contract(NW, NW, *table, NW, 1, nodal, out);
}

static void at_product_nodes(const Tables *t, const lanes *nodal, lanes *out) {
  contract(NW, NU, *t->basis, 1, NW, nodal, out);
}

static void sample(const Tables *t, const Simplex *s, lanes nodal[NC][NU], Field *f) {
  FOR(c, NC) {
    at_product_nodes(t, nodal[c], f->value[c]);
    /* Without its constant part, u loses no digits in the gradient on small cells. */
    lanes varying[NU], reference[DIM][NG];
    FOR(i, NU) varying[i] = nodal[c][i] - nodal[c][0];
    contract(DIM * NG, NU, **t->gradient, NU, 1, varying, *reference);
    FOR(a, DIM) FOR(g, NG) {
      lanes sum = ZERO;
      FOR(k, DIM) sum += s->inverse[k][a] * reference[k][g];
      f->gradient[c][a][g] = sum;
    }
#if NC == 2
    /* L_z (a + ib) = Db - i Da, where D = x d/dy - y d/dx maps P_p to itself. */
    lanes slope[DIM][NU], turned[NU];
    contract(DIM * NU, NU, **t->derivative, NU, 1, varying, *slope);
    FOR(i, NU) {
      lanes x = ZERO, y = ZERO, sum = ZERO;
      FOR(v, DIM + 1) x += t->nodes[i][v] * s->corner[v][0], y += t->nodes[i][v] * s->corner[v][1];
      FOR(k, DIM) sum += (x * s->inverse[k][1] - y * s->inverse[k][0]) * slope[k][i];
      turned[i] = c ? sum : -sum;
    }
    at_product_nodes(t, turned, f->turned[1 - c]);
#endif
  }
}

/* Re(conj(a) b) at the nodes of P_2p. */
INLINE void product(const lanes a[NC][NW], const lanes b[NC][NW], lanes *out) {
  FOR(k, NW) {
    out[k] = ZERO;
    FOR(c, NC) out[k] += a[c][k] * b[c][k];
  }
}

INLINE lanes integral(const Tables *t, const lanes *nodal) {
  lanes sum = ZERO;
  FOR(k, NW) sum += t->weights[k] * nodal[k];
  return sum;
}

INLINE lanes gradient_product(const Field *a, const Field *b) {
  return dot(NC * DIM * NG, (const lanes *)a->gradient, (const lanes *)b->gradient);
}

/* The reference integral of Re(conj(a) L_z b). */
INLINE lanes turn_product(const Tables *t, const Field *a, const Field *b) {
  if (NC == 1) return ZERO;
  lanes nodal[NW];
  product(a->value, b->turned, nodal);
  return integral(t, nodal);
}

/* out[i] = the integral of f phi_i, where `weighted` is f times the moments of a weight. */
static void test_values(const Tables *t, const Simplex *s, const lanes *weighted, lanes *out) {
  contract(NU, NW, *t->basis, NW, 1, weighted, out);
  FOR(i, NU) out[i] *= s->size;
}

/* out[i] = the integral of grad u . grad phi_i + w u phi_i, for one component of u. */
static void test_operator(const Tables *t, const Simplex *s, const Field *u, int c,
                          const lanes *w_moments, lanes *out) {
  lanes weighted[NW], reference[DIM][NG], stiff[NU];
  FOR(k, NW) weighted[k] = w_moments[k] * u->value[c][k];
  test_values(t, s, weighted, out);
  FOR(k, DIM) FOR(g, NG) {
    reference[k][g] = ZERO;
    FOR(a, DIM) reference[k][g] += s->inverse[k][a] * u->gradient[c][a][g];
  }
  contract(NU, DIM * NG, **t->gradient, 1, NU, *reference, stiff);
  FOR(i, NU) out[i] += s->size * stiff[i];
}

/* The lower triangle of the integrals of grad phi_i . grad phi_j + w phi_i phi_j, for the n basis
 * functions in `chosen`. */
static void operator_matrix(const Tables *t, const Simplex *s, const lanes *w_moments, const int n,
                            const int32_t *chosen, lanes A[NU][NU]) {
  enum { BLOCK = NU < 4 ? NU : 4 };
  lanes metric[DIM * (DIM + 1) / 2];
  int pairs = 0;
  FOR(k, DIM) FOR(l, k + 1) metric[pairs++] = dot(DIM, s->inverse[k], s->inverse[l]);
  for (int i0 = 0; i0 < n; i0 += BLOCK) {
    lanes weighted[NW][BLOCK];
    FOR(i, BLOCK) FOR(k, NW) weighted[k][i] = w_moments[k] * t->basis[chosen[MIN(i0 + i, n - 1)]][k];
    for (int j0 = 0; j0 <= i0; j0 += BLOCK) {
      const double *phi[BLOCK];
      FOR(j, BLOCK) phi[j] = t->basis[chosen[MIN(j0 + j, n - 1)]];
      lanes sum[BLOCK][BLOCK] = {0};
      FOR(k, NW) FOR(j, BLOCK) FOR(i, BLOCK) sum[i][j] += phi[j][k] * weighted[k][i];
      FOR(i, BLOCK) FOR(j, BLOCK) if (i0 + i < n && j0 + j <= i0 + i) {
        const double *stiffness = t->stiffness[chosen[i0 + i]][chosen[j0 + j]];
        lanes entry = sum[i][j];
        FOR(m, DIM * (DIM + 1) / 2) entry += stiffness[m] * metric[m];
        A[i0 + i][j0 + j] = s->size * entry;
      }
    }
  }
}

/* Coefficients of t, t^2, ... in the changes of the mass, of the energy's quadratic part Q and of
 * the integral of |u|^4 from u to u + t d. */
enum { MASS_1, MASS_2, Q_1, Q_2, QUARTIC_1, QUARTIC_2, QUARTIC_3, QUARTIC_4, EXPANSION };

static void expand(const Tables *t, const Simplex *s, const lanes *V_moments,
                   const lanes *density_moments, double beta, double omega, const Field *u,
                   const Field *d, lanes out[EXPANSION]) {
  lanes ud[NW], dd[NW], ud_moments[NW], dd_moments[NW];
  product(u->value, d->value, ud);
  product(d->value, d->value, dd);
  out[MASS_1] += 2 * s->size * integral(t, ud);
  out[MASS_2] += s->size * integral(t, dd);
  out[Q_1] += s->size * (gradient_product(u, d) + 2 * dot(NW, V_moments, ud) -
                         2 * omega * turn_product(t, d, u));
  out[Q_2] += s->size * (gradient_product(d, d) / 2 + dot(NW, V_moments, dd) -
                         omega * turn_product(t, d, d));
  if (beta == 0) return;
  moments(t->mass, ud, ud_moments);
  moments(t->mass, dd, dd_moments);
  out[QUARTIC_1] += s->size * 4 * dot(NW, density_moments, ud);
  out[QUARTIC_2] += s->size * (4 * dot(NW, ud_moments, ud) + 2 * dot(NW, density_moments, dd));
  out[QUARTIC_3] += s->size * 4 * dot(NW, ud_moments, dd);
  out[QUARTIC_4] += s->size * dot(NW, dd_moments, dd);
}

/* The moments of |u|^2, which only the interaction needs. */
INLINE void density_moments(const Tables *t, const Field *u, double beta, lanes *density,
                            lanes *out) {
  product(u->value, u->value, density);
  if (beta != 0) moments(t->mass, density, out);
  else FOR(k, NW) out[k] = ZERO;
}
