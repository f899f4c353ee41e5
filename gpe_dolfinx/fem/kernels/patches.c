/* One local flow step on each of many patches of the same shape. docs/method.md has the formulas,
 * adapt/shapes.py builds the shapes, and kernels.py mirrors the structures. */
#include "simplex.h"

typedef struct {
  const double (*corners)[DIM + 1][DIM];
  const double (*values)[NU][NC];
  const double (*potential)[NW];
  const double *lift;
  const double (*source)[NU]; /* or NULL */
  int64_t count;
} CellData;

/* A simplex of the subdivided patch. */
typedef struct {
  int32_t member;             /* which of the patch's cells it lies in */
  int32_t kind;               /* which part of that cell it is */
  int32_t ends[DIM + 1][2];   /* each corner is midway between two of that cell's */
  int32_t count;              /* its nodes off the patch's boundary, */
  int32_t nodes[NU];          /* with the NI that it alone has last; */
  int32_t unknown[NU];        /* the patch's numbers for the others, ascending */
} Piece;

typedef struct {
  const Tables *tables;
  const int32_t (*vertex_order)[DIM + 1]; /* these three: for each way to list a cell's vertices */
  const int32_t (*node_order)[NU];
  const int32_t (*product_order)[NW];
  const double (*restriction)[NU][NU]; /* these two: for each kind of piece */
  const double (*potential_moments)[NW][NW];
  const Piece *pieces;
  int64_t piece_count, member_count, unknowns;
} Shape;

typedef struct {
  double beta, omega, eigenvalue;
  double metric_norm; /* a_u(u, u) */
  double quadratic, quartic;
} Iterate;

typedef struct {
  lanes corner[DIM + 1][DIM], u[NC][NU], V[NW], lift, source[NU];
} Member;

enum { SIDES = 2 * NC }; /* right-hand sides: the residual r, then b = a_u(u, .) */

typedef struct {
  Simplex simplex;
  Field u;
  lanes V_moments[NW], density_moments[NW];
  lanes A[NU][NU], rhs[NU][SIDES];
} Work;

/* r A^-1 r, b A^-1 r and b A^-1 b, which elimination yields on its way. */
typedef struct {
  lanes rr, br, bb;
} Products;

/* Eliminate unknowns n - 1 down to `kept` from the lower triangle of A. A pivot that is not
 * positive turns its lane to NaN. */
INLINE void eliminate(int n, int kept, int stride, lanes *A, lanes (*rhs)[SIDES], Products *p) {
  for (int k = n - 1; k >= kept; k--) {
    lanes *row = A + k * stride, reciprocal = 1 / row[k];
    FOR(l, LANES) reciprocal[l] = reciprocal[l] > 0 ? reciprocal[l] : NAN;
    row[k] = reciprocal;
    FOR(c, NC) {
      p->rr += rhs[k][c] * rhs[k][c] * reciprocal;
      p->br += rhs[k][NC + c] * rhs[k][c] * reciprocal;
      p->bb += rhs[k][NC + c] * rhs[k][NC + c] * reciprocal;
    }
    FOR(i, k) {
      const lanes factor = row[i] * reciprocal;
      FOR(j, i + 1) A[i * stride + j] -= factor * row[j];
      FOR(s, SIDES) rhs[i][s] -= factor * rhs[k][s];
    }
  }
}

/* Undo `eliminate` to solve A x = scale_r r + scale_b b, given x's first `kept` entries. */
INLINE void substitute(int n, int kept, int stride, const lanes *A, lanes (*rhs)[SIDES],
                       lanes scale_r, lanes scale_b, lanes (*x)[NC]) {
  for (int k = kept; k < n; k++) FOR(c, NC) {
    lanes sum = scale_r * rhs[k][c] + scale_b * rhs[k][NC + c];
    FOR(j, k) sum -= A[k * stride + j] * x[j][c];
    x[k][c] = sum * A[k * stride + k];
  }
}

/* Put a cell in lane l. Cells are numbered through this rank's own, then through the halo. */
INLINE void gather(const Shape *shape, const CellData *data, int64_t cell, int order, int l,
                   Member *m) {
  if (cell >= data->count) cell -= data++->count;
  FOR(v, DIM + 1) FOR(a, DIM) m->corner[v][a][l] = data->corners[cell][shape->vertex_order[order][v]][a];
  FOR(i, NU) FOR(c, NC) m->u[c][i][l] = data->values[cell][shape->node_order[order][i]][c];
  FOR(k, NW) m->V[k][l] = data->potential[cell][shape->product_order[order][k]];
  m->lift[l] = data->lift[cell];
  if (data->source) FOR(i, NU) m->source[i][l] = data->source[cell][shape->node_order[order][i]];
}

/* The piece's share of A, r and b. */
static void assemble(const Shape *shape, const Piece *piece, const Member *m, const Iterate *it,
                     int has_source, Work *w) {
  const Tables *t = shape->tables;
  const double *restriction = *shape->restriction[piece->kind];
  lanes nodal[NC][NU], density[NW], weight[NW], source[NW], rest[NW], b[NU], r[NU];
  /* Measured from a corner, the midpoints of small cells are free of round-off. */
  FOR(v, DIM + 1) FOR(a, DIM) {
    const lanes origin = m->corner[0][a];
    w->simplex.corner[v][a] = ((m->corner[piece->ends[v][0]][a] - origin) +
                               (m->corner[piece->ends[v][1]][a] - origin)) / 2;
  }
  measure(&w->simplex);
  if (NC == 2) FOR(v, DIM + 1) FOR(a, DIM) w->simplex.corner[v][a] += m->corner[0][a];
  if (has_source) {
    contract(NU, NU, restriction, NU, 1, m->source, b);
    at_product_nodes(t, b, source);
  }
  FOR(c, NC) contract(NU, NU, restriction, NU, 1, m->u[c], nodal[c]);
  sample(t, &w->simplex, nodal, &w->u);
  moments(shape->potential_moments[piece->kind], m->V, w->V_moments);
  density_moments(t, &w->u, it->beta, density, w->density_moments);
  FOR(k, NW)
    weight[k] = 2 * (w->V_moments[k] + it->beta * w->density_moments[k] + m->lift * t->weights[k]);
  operator_matrix(t, &w->simplex, weight, piece->count, piece->nodes, w->A);
  FOR(c, NC) {
    test_operator(t, &w->simplex, &w->u, c, weight, b);
    FOR(k, NW) {
      lanes value = (it->eigenvalue + 2 * m->lift) * w->u.value[c][k];
      if (NC == 2) value += 2 * it->omega * w->u.turned[c][k];
      if (has_source) value += source[k];
      rest[k] = t->weights[k] * value;
    }
    test_values(t, &w->simplex, rest, r);
    FOR(i, piece->count) {
      w->rhs[i][c] = b[piece->nodes[i]] - r[piece->nodes[i]];
      w->rhs[i][NC + c] = b[piece->nodes[i]];
    }
  }
}

/* The step's energy decay, and its first-order prediction r A^-1 r / 2. */
static void step(const Shape *shape, const Member *members, const Iterate *it, int has_source,
                 Work *work, lanes *A, lanes *decay, lanes *predicted) {
  const int n = shape->unknowns;
  lanes rhs[n + 1][SIDES], x[n + 1][NC];
  Products p = {0};
  FOR(i, n) {
    FOR(j, i + 1) A[i * n + j] = ZERO;
    FOR(s, SIDES) rhs[i][s] = ZERO;
  }
  FOR(k, shape->piece_count) {
    const Piece *piece = shape->pieces + k;
    Work *w = work + k;
    assemble(shape, piece, members + piece->member, it, has_source, w);
    eliminate(piece->count, piece->count - NI, NU, *w->A, w->rhs, &p);
    FOR(i, piece->count - NI) {
      FOR(j, i + 1) A[piece->unknown[i] * n + piece->unknown[j]] += w->A[i][j];
      FOR(s, SIDES) rhs[piece->unknown[i]][s] += w->rhs[i][s];
    }
  }
  eliminate(n, 0, n, A, rhs, &p);
  *decay = *predicted = p.rr / 2;
  if (has_source) return;

  /* Sherman-Morrison. If u lies in the local space the quotient is 0/0, and any value serves. */
  const lanes rest = it->metric_norm - p.bb;
  lanes along = p.br / rest;
  FOR(l, LANES) along[l] = rest[l] > 1e-10 * it->metric_norm ? along[l] : 0;
  const lanes scale = -1 / (1 + (p.br + along * p.bb) / it->metric_norm);
  substitute(n, 0, n, A, rhs, scale, scale * along, x);

  lanes e[EXPANSION] = {0};
  FOR(k, shape->piece_count) {
    const Piece *piece = shape->pieces + k;
    Work *w = work + k;
    lanes own[NU][NC], nodal[NC][NU] = {0};
    Field delta;
    FOR(i, piece->count - NI) FOR(c, NC) own[i][c] = x[piece->unknown[i]][c];
    substitute(piece->count, piece->count - NI, NU, *w->A, w->rhs, scale, scale * along, own);
    FOR(i, piece->count) FOR(c, NC) nodal[c][piece->nodes[i]] = own[i][c];
    sample(shape->tables, &w->simplex, nodal, &delta);
    expand(shape->tables, &w->simplex, w->V_moments, w->density_moments, it->beta, it->omega, &w->u,
           &delta, e);
  }
  const lanes s = e[MASS_1] + e[MASS_2], dQ = e[Q_1] + e[Q_2];
  const lanes dF = it->beta / 2 * (e[QUARTIC_1] + e[QUARTIC_2] + e[QUARTIC_3] + e[QUARTIC_4]);
  *decay = (s * it->quadratic - dQ) / (1 + s) + (s * (2 + s) * it->quartic - dF) / ((1 + s) * (1 + s));
}

/* `cells` and `orders` have a row for each patch and a column for each member. Returns 0, or 1 if
 * memory ran out. */
int patch_steps(const Shape *shape, const CellData data[2], const Iterate *it, int64_t count,
                const int32_t *cells, const uint8_t *orders, double (*out)[2]) {
  const int64_t width = shape->member_count, n = shape->unknowns;
  Member *members = aligned_alloc(sizeof(lanes), width * sizeof(Member));
  Work *work = aligned_alloc(sizeof(lanes), shape->piece_count * sizeof(Work));
  lanes *A = aligned_alloc(sizeof(lanes), (n * n + 1) * sizeof(lanes));
  const int failed = !members || !work || !A;
  for (int64_t first = 0; first < count && !failed; first += LANES) {
    lanes decay, predicted;
    FOR(l, LANES) {
      const int64_t row = MIN(first + l, count - 1) * width;
      FOR(m, width) gather(shape, data, cells[row + m], orders[row + m], l, members + m);
    }
    step(shape, members, it, data->source != NULL, work, A, &decay, &predicted);
    FOR(l, MIN(LANES, count - first)) out[first + l][0] = decay[l], out[first + l][1] = predicted[l];
  }
  free(members), free(work), free(A);
  return failed;
}
