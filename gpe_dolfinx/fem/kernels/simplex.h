/* Integrals over one simplex. They know no physics: density.h, which is printed from the UFL
 * energy, gives the integrand and its derivatives at one point.
 *
 * Every `lanes` value holds one number for each of LANES simplices, so the code reads as if it
 * handled one simplex, and runs on vector registers. build.py defines:
 *
 *   DIM  the mesh's dimension       NU  nodes of P_p, which holds u; the NI inner ones come last
 *   NS   species                    NW  nodes of P_2p, which holds the fields, such as V
 *   NR   real parts of each: 1, 2   NG  dimension of P_(p-1), which holds gradients
 *   NN   norms that are held        NQ  quadrature points
 *   NF   fields                     NX  nodes of a curved cell's map; 0 if the mesh is straight
 *   NP   parts of the energy        AT_POINTS  whether gradients are needed point by point
 *   NT   points on a local step     WEIGHTED   whether the measure varies in space
 *   NM   dimension of P_2           TENSOR     whether a_u's diffusion is more than a number
 *   SHORT  whether the rule is      SINGLE     whether `real` is float
 *
 * Corners, the nodes of maps, and the nodal values of functions are *anchored*: all but the first
 * are differences from the first. So small cells lose no digits, even in single precision.
 */
#include "lanes.h"

/* Calls cost time on small elements, and copies cost the compiler's time on large ones. */
#if NU <= 4
#define SHARED INLINE
#else
#define SHARED static __attribute__((noinline))
#endif
#define NC (NS * NR)
#define NORM(species) (NN == 1 ? 0 : (species))

typedef struct {
  lanes x[DIM], u[NC], gradient[NC][DIM], field[NF];
} Point;

typedef struct {
  lanes part[NP], force[NC], flux[NC][DIM]; /* the density; its derivatives by u and by grad u */
  lanes metric[NS];                         /* half the factor of v w in a_u(v, w) */
  lanes diffusion[NS][DIM][DIM];            /* that of grad v and grad w, if TENSOR */
  lanes measure;
} Density;

#include "density.h"

typedef struct {
  const real (*basis)[1 + DIM][NQ]; /* [NU]: values and derivatives at the points */
  const real *weights;
  const real (*points)[DIM + 1];  /* [NQ]: barycentric coordinates */
  const real (*gradient)[NG][NU]; /* [DIM]: derivatives in an orthonormal basis, */
  const real (*modes)[NG];        /* [NQ]: which has these values */
  const real (*stiffness)[NU][DIM * (DIM + 1) / 2];
  const real (*mass)[NU];
  const real (*quadratics)[NQ];         /* [NM]: an orthonormal basis at the points, */
  const real (*quadratic_mass)[NU][NM]; /* and the mass matrices that it weights */
} Tables;

/* From a cell's nodal data to the points of the cell itself, or of a piece of it. */
typedef struct {
  real field[NQ][NW]; /* fields of a lower degree use only the first columns */
  real map[1 + DIM][NQ][NX];
} Sampling;

typedef struct {
  const Tables *tables;
  const real *numbers;   /* that density.h reads */
  const real *diffusion; /* [NS]: the factor of grad v . grad w in a_u(v, w), unless TENSOR */
} Model;

/* A curved cell at its points. */
typedef struct {
  lanes x[DIM][NQ], inverse[NQ][DIM][DIM], size[NQ];
} Bend;

typedef struct {
  lanes corner[DIM + 1][DIM];
  lanes inverse[DIM][DIM]; /* of the Jacobian */
  lanes size;              /* |det J| */
  const Bend *bend;        /* NULL if it is straight */
  lanes weight[NQ];        /* of the points, with the size and the measure */
  lanes mode_weight;
} Simplex;

#define BENT(s) (NX && (s)->bend)
/* Whether the points' weights are the reference cell's, times `mode_weight`. */
#define EVEN(s) (!WEIGHTED && !BENT(s))
/* Otherwise gradients stay in the orthonormal basis, which halves the work. */
#define POINTWISE(s) (AT_POINTS || BENT(s))
#define GRADIENTS(s) (POINTWISE(s) ? NQ : NG)

/* One real component of a function; or of a functional, and then the weights are included. */
typedef struct {
  lanes value[NQ];
  lanes gradient[DIM][AT_POINTS || NX ? NQ : NG];
} Sampled;

/* Set lane l of the n anchored values in `out`, which lie `stride` apart. `value` depends on i. */
#define ANCHOR(n, value, out, stride, l)                                      \
  do {                                                                        \
    double anchor;                                                            \
    FOR(i, MIN(n, 1)) (out)[0][l] = anchor = value;                           \
    for (int i = 1; i < n; i++) (out)[i * (stride)][l] = (value) - anchor;    \
  } while (0)

/* Returns |det J|. */
INLINE lanes invert(const lanes J[DIM][DIM], lanes inverse[DIM][DIM]) {
  lanes det = ZERO;
  FOR(k, DIM) FOR(a, DIM) {
#if DIM == 1
    inverse[k][a] = ZERO + 1;
#elif DIM == 2
    inverse[k][a] = k == a ? J[1 - a][1 - k] : -J[1 - a][1 - k];
#else
    const int b = (a + 1) % 3, c = (a + 2) % 3, l = (k + 1) % 3, m = (k + 2) % 3;
    inverse[k][a] = J[b][l] * J[c][m] - J[b][m] * J[c][l];
#endif
  }
  FOR(a, DIM) det += inverse[0][a] * J[a][0];
  const lanes reciprocal = 1 / det;
  FOR(k, DIM) FOR(a, DIM) inverse[k][a] *= reciprocal;
  return choose(det < 0, -det, det);
}

/* The Jacobian of a simplex whose corners are set. */
INLINE void span(Simplex *s) {
  lanes J[DIM][DIM];
  FOR(a, DIM) FOR(k, DIM) J[a][k] = s->corner[k + 1][a];
  s->size = invert(J, s->inverse);
}

static void bend(const Sampling *sampling, const lanes nodes[DIM][NX], Bend *b) {
  lanes mapped[DIM][1 + DIM][NQ];
  FOR(a, DIM) contract((1 + DIM) * NQ, NX - 1, **sampling->map + 1, NX, 1, nodes[a] + 1, *mapped[a]);
  FOR(q, NQ) {
    lanes J[DIM][DIM];
    FOR(a, DIM) b->x[a][q] = nodes[a][0] + mapped[a][0][q];
    FOR(a, DIM) FOR(k, DIM) J[a][k] = mapped[a][1 + k][q];
    b->size[q] = invert(J, b->inverse[q]);
  }
}

static void sample_field(const Sampling *sampling, int count, const lanes *nodal, lanes *out) {
  contract(NQ, count, *sampling->field, NW, 1, nodal, out);
}

INLINE void locate(const Tables *t, const Simplex *s, int q, lanes x[DIM]) {
  FOR(a, DIM) {
    x[a] = s->corner[0][a];
    if (BENT(s)) x[a] = s->bend->x[a][q];
    else FOR(k, DIM) x[a] += t->points[q][k + 1] * s->corner[k + 1][a];
  }
}

INLINE void weigh(const Model *model, Simplex *restrict s) {
  FOR(q, NQ) {
    Point p = {0};
    Density d;
    locate(model->tables, s, q, p.x);
    density(&p, model->numbers, &d);
    s->weight[q] = model->tables->weights[q] * d.measure * (BENT(s) ? s->bend->size[q] : s->size);
    if (q == 0) s->mode_weight = d.measure * s->size;
  }
}

SHARED void sample_values(const Tables *t, const lanes *nodal, lanes *out) {
  contract(NQ, NU - 1, *t->basis[1], 1, (1 + DIM) * NQ, nodal + 1, out);
  FOR(q, NQ) out[q] += nodal[0];
}

/* Multiply a gradient by an inverse Jacobian, or by its transpose. */
#define TURN(inverse, transposed, array, i)                                             \
  do {                                                                                  \
    lanes turned[DIM] = {0};                                                            \
    FOR(a, DIM) FOR(k, DIM)                                                             \
      turned[a] += (transposed ? inverse[k][a] : inverse[a][k]) * array[k][i];          \
    FOR(a, DIM) array[a][i] = turned[a];                                                \
  } while (0)

SHARED void sample(const Tables *t, const Simplex *s, const lanes *nodal, Sampled *restrict f) {
  lanes modal[DIM][NG];
  sample_values(t, nodal, f->value);
  contract(DIM * NG, NU - 1, **t->gradient + 1, NU, 1, nodal + 1, *modal);
  if (!BENT(s)) FOR(g, NG) TURN(s->inverse, 1, modal, g);
  FOR(a, DIM) {
    if (POINTWISE(s)) contract(NQ, NG, *t->modes, NG, 1, modal[a], f->gradient[a]);
    else FOR(g, NG) f->gradient[a][g] = modal[a][g];
  }
  if (BENT(s)) FOR(q, NQ) TURN(s->bend->inverse[q], 1, f->gradient, q);
}

SHARED void test_values(const Tables *t, const lanes *weighted, lanes *out) {
  contract(NU, NQ, **t->basis, (1 + DIM) * NQ, 1, weighted, out);
}

/* (u, phi_i) for each basis function; and (u, u), which it returns. */
SHARED lanes test_mass(const Tables *t, const Simplex *s, const lanes *nodal, lanes *restrict out) {
  lanes plain[NU], value[NQ];
  FOR(i, NU) plain[i] = i ? nodal[0] + nodal[i] : nodal[0];
  if (EVEN(s)) {
    contract(NU, NU, *t->mass, NU, 1, plain, out);
    FOR(i, NU) out[i] *= s->mode_weight;
  } else {
    sample_values(t, nodal, value);
    FOR(q, NQ) value[q] *= s->weight[q];
    test_values(t, value, out);
  }
  return dot(NU, plain, out);
}

/* Apply a functional to each basis function: the transpose of `sample`. It uses `f` up. */
SHARED void test(const Tables *t, const Simplex *s, Sampled *restrict f, lanes *restrict out) {
  lanes modal[DIM][NG], stiff[NU];
  if (BENT(s)) FOR(q, NQ) TURN(s->bend->inverse[q], 0, f->gradient, q);
  FOR(a, DIM) {
    if (POINTWISE(s)) contract(NG, NQ, *t->modes, 1, NG, f->gradient[a], modal[a]);
    else FOR(g, NG) modal[a][g] = f->gradient[a][g];
  }
  if (!BENT(s)) FOR(g, NG) TURN(s->inverse, 0, modal, g);
  contract(NU, DIM * NG, **t->gradient, 1, NU, *modal, stiff);
  test_values(t, f->value, out);
  FOR(i, NU) out[i] += stiff[i];
}

INLINE lanes pair_gradients(const Simplex *s, const Sampled *functional, const Sampled *f) {
  lanes sum = ZERO;
  FOR(a, DIM) sum += dot(GRADIENTS(s), functional->gradient[a], f->gradient[a]);
  return sum;
}

INLINE lanes pair(const Simplex *s, const Sampled *functional, const Sampled *f) {
  return dot(NQ, functional->value, f->value) + pair_gradients(s, functional, f);
}

/* D g at point q, where D is one species' diffusion. */
INLINE void diffused(const Model *model, const Simplex *s, int species, int q, const lanes *g,
                     lanes *restrict out) {
  Point p = {0};
  Density d;
  if (TENSOR) locate(model->tables, s, q, p.x), density(&p, model->numbers, &d);
  FOR(a, DIM) out[a] = TENSOR ? dot(DIM, d.diffusion[species][a], g) : model->diffusion[species] * g[a];
}

/* The functional (D grad u, grad .), without its values. */
INLINE void diffuse(const Model *model, const Simplex *s, int species, const Sampled *u,
                    Sampled *restrict out) {
  FOR(i, GRADIENTS(s)) {
    lanes g[DIM], flux[DIM];
    FOR(a, DIM) g[a] = (POINTWISE(s) ? s->weight[i] : s->mode_weight) * u->gradient[a][i];
    diffused(model, s, species, i, g, flux);
    FOR(a, DIM) out->gradient[a][i] = flux[a];
  }
}

INLINE void pick(const Simplex *s, const Sampled *u, int q, Point *p) {
  FOR(c, NC) p->u[c] = u[c].value[q];
  if (POINTWISE(s)) FOR(c, NC) FOR(a, DIM) p->gradient[c][a] = u[c].gradient[a][q];
}

/* E'(u) as a functional, or E''(u) v unless v is NULL. Also the integrals of E's parts, and the
 * weighted factor of v w in a_u. */
INLINE void respond(const Model *model, const Simplex *s, const lanes field[NF][NQ],
                    const Sampled *u, const Sampled *v, Sampled *restrict response,
                    lanes *restrict parts, lanes metric[restrict NS][NQ]) {
  FOR(k, NP) parts[k] = ZERO;
  FOR(q, NQ) {
    Point p = {0}, along = {0};
    Density d;
    locate(model->tables, s, q, p.x);
    FOR(f, NF) p.field[f] = field[f][q];
    pick(s, u, q, &p);
    density(&p, model->numbers, &d);
    if (v) pick(s, v, q, &along), hessian(&p, &along, model->numbers, &d);
    const lanes weight = s->weight[q];
    FOR(k, NP) parts[k] += weight * d.part[k];
    FOR(j, NS) metric[j][q] = 2 * weight * d.metric[j];
    FOR(c, NC) response[c].value[q] = weight * d.force[c];
    if (POINTWISE(s)) FOR(c, NC) FOR(a, DIM) response[c].gradient[a][q] = weight * d.flux[c][a];
  }
  /* Without AT_POINTS, gradients occur only as such a square in the first part. */
  if (!POINTWISE(s)) FOR(c, NC) {
    diffuse(model, s, c / NR, (v ? v : u) + c, response + c);
    if (!v) parts[0] += pair_gradients(s, response + c, u + c) / 2;
  }
}

/* `operator_matrix` from tables alone, on an EVEN simplex without a TENSOR. It keeps as much of w as
 * the short rule integrates exactly, which is its quadratic part. It returns 0 and does nothing if
 * the rest exceeds a tenth of the operator, as at a steep wall, where that part can be negative. */
static int tabled_matrix(const Model *model, const Simplex *s, int species, const lanes *w,
                         const int n, const int32_t *chosen, lanes A[NU][NU]) {
  const Tables *t = model->tables;
  lanes quadratic[NM], kept[NQ], metric[DIM][DIM], kinetic = ZERO;
  contract(NM, NQ, *t->quadratics, NQ, 1, w, quadratic);
  contract(NQ, NM, *t->quadratics, 1, NQ, quadratic, kept);
  FOR(k, DIM) FOR(l, k + 1)
    metric[k][l] = model->diffusion[species] * s->mode_weight * dot(DIM, s->inverse[k], s->inverse[l]);
  FOR(k, DIM) kinetic += (real)(M_PI * M_PI) * metric[k][k]; /* of half a wave across the simplex */
  flags strays = {0};
  FOR(q, NQ) {
    const lanes rest = 10 * (w[q] - t->weights[q] * kept[q]), whole = w[q] + t->weights[q] * kinetic;
    strays |= (rest > whole) | (-rest > whole);
  }
  FOR(l, LANES) if (strays[l]) return 0;
  FOR(i, n) FOR(j, i + 1) {
    const real *stiffness = t->stiffness[chosen[i]][chosen[j]];
    lanes stiff = ZERO, heavy = ZERO;
    FOR(k, DIM) FOR(l, k + 1) stiff += *stiffness++ * metric[k][l];
    FOR(m, NM) heavy += t->quadratic_mass[chosen[i]][chosen[j]][m] * quadratic[m];
    A[i][j] = stiff + heavy;
  }
  return 1;
}

/* The lower triangle of the integrals of grad phi_i . D grad phi_j + w phi_i phi_j, for
 * the n basis functions in `chosen`. `w` includes the weights. */
static void operator_matrix(const Model *model, const Simplex *s, int species, const lanes *w,
                            const int n, const int32_t *chosen, lanes A[NU][NU]) {
  enum { BLOCK = MIN(NU, sizeof(lanes) < 64 ? 3 : 4), MOST = WEIGHTED || TENSOR || NX ? 1 + DIM : 1 };
  const Tables *t = model->tables;
  const int varying = WEIGHTED || TENSOR || BENT(s);
  lanes metric[MOST > 1 ? NQ : 1][DIM][DIM];
  FOR(q, varying ? NQ : 1) FOR(k, DIM) {
    const lanes(*inverse)[DIM] = BENT(s) ? s->bend->inverse[q] : s->inverse;
    lanes flux[DIM];
    diffused(model, s, species, q, inverse[k], flux);
    FOR(l, DIM) metric[q][k][l] = (varying ? s->weight[q] : s->mode_weight) * dot(DIM, flux, inverse[l]);
  }
  for (int i0 = 0; i0 < n; i0 += BLOCK) {
    lanes weighted[MOST * NQ][BLOCK];
    FOR(i, BLOCK) FOR(q, NQ) {
      const real(*phi)[NQ] = t->basis[chosen[MIN(i0 + i, n - 1)]];
      weighted[q][i] = w[q] * phi[0][q];
      if (varying) FOR(k, DIM) {
        lanes sum = ZERO;
        FOR(l, DIM) sum += metric[q][k][l] * phi[1 + l][q];
        weighted[(1 + k) * NQ + q][i] = sum;
      }
    }
    for (int j0 = 0; j0 <= i0; j0 += BLOCK) {
      const real *phi[BLOCK];
      FOR(j, BLOCK) phi[j] = *t->basis[chosen[MIN(j0 + j, n - 1)]];
      lanes sum[BLOCK][BLOCK] = {0};
      FOR(q, varying ? MOST * NQ : NQ) FOR(j, BLOCK) FOR(i, BLOCK) sum[i][j] += phi[j][q] * weighted[q][i];
      FOR(i, BLOCK) FOR(j, BLOCK) if (i0 + i < n && j0 + j <= i0 + i) {
        const real *stiffness = t->stiffness[chosen[i0 + i]][chosen[j0 + j]];
        lanes entry = sum[i][j];
        if (!varying) FOR(k, DIM) FOR(l, k + 1) entry += *stiffness++ * metric[0][k][l];
        A[i0 + i][j0 + j] = entry;
      }
    }
  }
}
