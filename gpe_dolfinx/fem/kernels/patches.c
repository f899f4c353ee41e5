/* One local flow step on each of many patches of the same shape. docs/method.md has the formulas,
 * adapt/shapes.py builds the shapes, and adapt/batched.py mirrors the other structures. */
#include "simplex.h"

typedef struct {
  const double (*corners)[DIM + 1][DIM];
  const double (*values)[NU][NC];
  const double *fields; /* [cell][NF][field_nodes] */
  const double (*shift)[NS];
  const double (*source)[NU][NC];    /* or NULL */
  const double (*direction)[NU][NC]; /* a z for which E''(u) z takes the place of E'(u); or NULL */
  const double (*maps)[NX][DIM];
  const uint8_t *curved;
  int64_t count;
} CellData;

/* A simplex of the subdivided patch. */
typedef struct {
  int32_t member;           /* which of the patch's cells it lies in */
  int32_t kind;             /* which part of that cell it is */
  int32_t ends[DIM + 1][2]; /* each corner is midway between two of that cell's */
  int32_t count;            /* its nodes off the patch's boundary, */
  int32_t nodes[NU];        /* with the NI that it alone has last; */
  int32_t unknown[NU];      /* the patch's numbers for the others, ascending */
} Piece;

typedef struct {
  const int32_t (*vertex_order)[DIM + 1]; /* these four: for each way to list a cell's vertices */
  const int32_t (*node_order)[NU];
  const int32_t *field_order;
  const int32_t (*map_order)[NX];
  const real (*restriction)[NU][NU]; /* these two: for each kind of piece */
  const Sampling *sampling;
  const Piece *pieces;
  int64_t piece_count, member_count, unknowns, field_nodes;
} Shape;

/* What a local step needs of the whole domain: for each species its eigenvalue, and for each norm
 * the rest. */
typedef struct {
  const Model *model;
  const real *mass, *eigenvalue;
  const real *metric_norm;     /* NULL if the first-order prediction is all that is wanted */
  const real (*curvature)[NN]; /* of E, as a function of factors on the masses */
  const real (*path)[NT];      /* Gauss's points and weights on (0, 1) */
} Iterate;

typedef struct {
  lanes corner[DIM + 1][DIM], u[NC][NU], field[NF][NW], shift[NS], map[DIM][NX];
  lanes source[NC][NU], direction[NC][NU];
  int curved;
} Member;

/* The right-hand sides are the residual r, and then b = a_u(u, .) for a whole step. The short rule
 * serves only for predictions. */
enum { SIDES = SHORT ? NR : 2 * NR };
#define WHOLE_STEP(it) (!SHORT && (it)->metric_norm)

typedef struct {
  Simplex simplex;
  Bend bend[NX > 0];
  Sampled u[NC], delta[NC];
  lanes field[NF][NQ];
  lanes A[NS][NU][NU], rhs[NS][NU][SIDES];
} Work;

/* r A^-1 r, b A^-1 r and b A^-1 b, which elimination yields on its way. */
typedef struct {
  lanes rr, br, bb;
} Products;

/* Use row k to clear its unknown from rows `first` to k - 1 of A, and from all right-hand sides. */
INLINE void pivot(int k, int first, int stride, lanes *A, lanes (*rhs)[SIDES], Products *p) {
  lanes *row = A + k * stride;
  const lanes reciprocal = row[k] = choose(row[k] > 0, 1 / row[k], ZERO + NAN);
  lanes x[SIDES];
  FOR(s, SIDES) x[s] = rhs[k][s] * reciprocal;
  FOR(c, NR) {
    p->rr += rhs[k][c] * x[c];
    if (!SHORT) p->br += rhs[k][NR + c] * x[c], p->bb += rhs[k][NR + c] * x[NR + c];
  }
  FOR(i, k) FOR(s, SIDES) rhs[i][s] -= row[i] * x[s];
  for (int i = first; i < k; i++) {
    const lanes factor = row[i] * reciprocal;
    FOR(j, i + 1) A[i * stride + j] -= factor * row[j];
  }
}

/* Eliminate unknowns n - 1 down to `kept` from the lower triangle of A. A pivot that is not
 * positive turns its lane to NaN. Most rows take several pivots at once, which saves loads. */
SHARED void eliminate(int n, int kept, int stride, lanes *A, lanes (*rhs)[SIDES], Products *p) {
  enum { PANEL = 4 };
  for (; NU > 4 && n - PANEL >= kept; n -= PANEL) {
    const int rest = n - PANEL;
    const lanes *panel = A + rest * stride;
    FOR(k, PANEL) pivot(n - 1 - k, rest, stride, A, rhs, p);
    /* In pairs of rows. The first may be the second again; or it gets one entry too many, which
     * lies above the diagonal and is never read. */
    for (int i = rest - 1; i >= 0; i -= 2) {
      lanes *rows[2] = {A + (i ? i - 1 : i) * stride, A + i * stride}, factor[2][PANEL];
      FOR(r, 2) FOR(k, PANEL)
        factor[r][k] = panel[k * stride + (i ? i - 1 + r : i)] * panel[k * stride + rest + k];
      FOR(j, i + 1) {
        lanes entry[2] = {rows[0][j], rows[1][j]};
        FOR(k, PANEL) FOR(r, 2) entry[r] -= factor[r][k] * panel[k * stride + j];
        FOR(r, 2) rows[r][j] = entry[r];
      }
    }
  }
  for (; n > kept; n--) pivot(n - 1, 0, stride, A, rhs, p);
}

/* Undo `eliminate` to solve A x = scale_r r + scale_b b, given x's first `kept` entries. */
INLINE void substitute(int n, int kept, int stride, const lanes *A, lanes (*rhs)[SIDES],
                       lanes scale_r, lanes scale_b, lanes (*x)[NR]) {
  for (int k = kept; k < n; k++) FOR(c, NR) {
    lanes sum = scale_r * rhs[k][c] + scale_b * rhs[k][NR + c];
    FOR(j, k) sum -= A[k * stride + j] * x[j][c];
    x[k][c] = sum * A[k * stride + k];
  }
}

/* Put a cell in lane l. Cells are numbered through this rank's own, then through the halo. */
INLINE void gather(const Shape *shape, const CellData *data, int64_t cell, int order, int l,
                   Member *m) {
  if (cell >= data->count) cell -= data++->count;
  const int32_t *nodes = shape->node_order[order], count = shape->field_nodes;
  FOR(a, DIM) ANCHOR(DIM + 1, data->corners[cell][shape->vertex_order[order][i]][a], *m->corner + a, DIM, l);
  FOR(c, NC) ANCHOR(NU, data->values[cell][nodes[i]][c], m->u[c], 1, l);
  FOR(f, NF) FOR(k, count)
    m->field[f][k][l] = data->fields[(cell * NF + f) * count + shape->field_order[order * count + k]];
  FOR(j, NS) m->shift[j][l] = data->shift[cell][j];
  if (data->source) FOR(c, NC) ANCHOR(NU, data->source[cell][nodes[i]][c], m->source[c], 1, l);
  if (data->direction) FOR(c, NC) ANCHOR(NU, data->direction[cell][nodes[i]][c], m->direction[c], 1, l);
  FOR(a, DIM) ANCHOR(NX, data->maps[cell][shape->map_order[order][i]][a], m->map[a], 1, l);
  if (NX) m->curved = (l && m->curved) || data->curved[cell];
}

INLINE void place(const Shape *shape, const Piece *piece, const Member *m, const Model *model,
                  Work *w) {
  Simplex *s = &w->simplex;
  FOR(a, DIM) {
    FOR(v, DIM + 1) {
      s->corner[v][a] = v ? -s->corner[0][a] : ZERO;
      FOR(e, 2) if (piece->ends[v][e]) s->corner[v][a] += m->corner[piece->ends[v][e]][a] / 2;
    }
    s->corner[0][a] += m->corner[0][a];
  }
  span(s);
  s->bend = NX && m->curved ? w->bend : NULL;
  if (BENT(s)) bend(shape->sampling + piece->kind, m->map, w->bend);
  weigh(model, s);
}

SHARED void restrict_to(const Shape *shape, const Piece *piece, const lanes *nodal, lanes *out) {
  contract(NU, NU, *shape->restriction[piece->kind], NU, 1, nodal, out);
}

/* The energy of the terms that cancel in the residual f of z. Times the square of the precision,
 * that is about what round-off adds to a prediction. */
INLINE lanes cancelled(const Iterate *it, const Simplex *s, int species, const lanes *metric,
                       const Sampled *f, const Sampled *z) {
  lanes stiffness = ZERO, sum = pair_gradients(s, f, z);
  FOR(k, DIM) stiffness += it->model->diffusion[species] * dot(DIM, s->inverse[k], s->inverse[k]);
  const lanes of_level = it->eigenvalue[species] / stiffness * it->eigenvalue[species];
  sum = NU * choose(sum < 0, -sum, sum); /* gradients add up the noise of all nodes */
  FOR(q, NQ) sum += (metric[q] + of_level * s->weight[q]) * z->value[q] * z->value[q];
  return sum;
}

/* The piece's share of A, r and b. In single precision it returns what has `cancelled`. */
static lanes assemble(const Shape *shape, const Piece *piece, const Member *m, const Iterate *it,
                      const CellData *data, Work *w) {
  const Model *model = it->model;
  const Tables *t = model->tables;
  const Simplex *s = &w->simplex;
  lanes nodal[NU], parts[NP], metric[NS][NQ], source[NQ], terms = ZERO;
  Sampled response[NC], *z = data->direction ? w->delta : w->u;
  place(shape, piece, m, model, w);
  FOR(f, NF) sample_field(shape->sampling + piece->kind, shape->field_nodes, m->field[f], w->field[f]);
  FOR(c, NC) {
    restrict_to(shape, piece, m->u[c], nodal);
    sample(t, s, nodal, w->u + c);
    if (data->direction) restrict_to(shape, piece, m->direction[c], nodal), sample(t, s, nodal, z + c);
  }
  respond(model, s, w->field, w->u, data->direction ? z : NULL, response, parts, metric);
  FOR(j, NS) {
    FOR(q, NQ) metric[j][q] += 2 * m->shift[j] * s->weight[q];
    const int is_tabled = SHORT && EVEN(s) && !TENSOR &&
                          tabled_matrix(model, s, j, metric[j], piece->count, piece->nodes, w->A[j]);
    if (!is_tabled) operator_matrix(model, s, j, metric[j], piece->count, piece->nodes, w->A[j]);
  }
  FOR(c, NC) {
    const int j = c / NR;
    Sampled *f = response + c;
    if (SINGLE) terms += cancelled(it, s, j, metric[j], f, z + c);
    FOR(q, NQ) f->value[q] -= it->eigenvalue[j] * s->weight[q] * z[c].value[q];
    if (data->source) {
      restrict_to(shape, piece, m->source[c], nodal);
      sample_values(t, nodal, source);
      FOR(q, NQ) f->value[q] -= s->weight[q] * source[q];
    }
    test(t, s, f, nodal);
    FOR(i, piece->count) w->rhs[j][i][c % NR] = nodal[piece->nodes[i]];
    if (WHOLE_STEP(it)) {
      FOR(q, NQ) f->value[q] = metric[j][q] * w->u[c].value[q];
      diffuse(model, s, j, w->u + c, f);
      test(t, s, f, nodal);
    }
    if (!SHORT) FOR(i, piece->count) w->rhs[j][i][NR + c % NR] = nodal[piece->nodes[i]];
  }
  return terms;
}

/* The piece's share of E(c (u + delta)) - E(c u), as the integral of E' on the way between them:
 * a difference of energies would lose a small decay's digits. */
static lanes change(const Iterate *it, const Work *w, const lanes factor[NN]) {
  const Simplex *s = &w->simplex;
  lanes sum = ZERO;
  FOR(k, NT) {
    Sampled v[NC], response[NC];
    lanes parts[NP], metric[NS][NQ];
    FOR(c, NC) {
      const lanes of_u = factor[NORM(c / NR)], of_delta = of_u * it->path[0][k];
      FOR(q, NQ) v[c].value[q] = of_u * w->u[c].value[q] + of_delta * w->delta[c].value[q];
      FOR(a, DIM) FOR(i, GRADIENTS(s))
        v[c].gradient[a][i] = of_u * w->u[c].gradient[a][i] + of_delta * w->delta[c].gradient[a][i];
    }
    respond(it->model, s, w->field, v, NULL, response, parts, metric);
    FOR(c, NC) sum += it->path[1][k] * factor[NORM(c / NR)] * pair(s, response + c, w->delta + c);
  }
  return sum;
}

/* The decay from u to the normalised u + delta. Outside the patch only the masses change. */
INLINE lanes decay_of(const Shape *shape, const Iterate *it, const Work *work) {
  lanes gained[NN] = {0}, rescaling[NN], factor[NN], rise = ZERO;
  FOR(k, shape->piece_count) FOR(c, NC) FOR(q, NQ) {
    const lanes delta = work[k].delta[c].value[q];
    gained[NORM(c / NR)] += work[k].simplex.weight[q] * delta * (2 * work[k].u[c].value[q] + delta);
  }
  FOR(g, NN) {
    rescaling[g] = -gained[g] / (it->mass[g] + gained[g]);
    factor[g] = EACH(sqrt(1 + rescaling[g][l]));
    rise += it->eigenvalue[g] / 2 * it->mass[g] * rescaling[g];
  }
  FOR(g, NN) FOR(h, NN) rise += it->curvature[g][h] / 2 * rescaling[g] * rescaling[h];
  FOR(k, shape->piece_count) rise += change(it, work + k, factor);
  return -rise;
}

/* The step's energy decay; its first-order prediction r A^-1 r / 2; and what has `cancelled`. */
static void step(const Shape *shape, const Member *members, const Iterate *it,
                 const CellData *data, Work *work, lanes *matrices, lanes *decay, lanes *predicted,
                 lanes *terms) {
  const int n = shape->unknowns;
  lanes(*A)[n * n + 1] = (void *)matrices, rhs[NS][n + 1][SIDES], x[n + 1][NR];
  Products p[NN] = {0};
  FOR(j, NS) FOR(i, n) {
    FOR(k, MIN(i + 2, n)) A[j][i * n + k] = ZERO;
    FOR(s, SIDES) rhs[j][i][s] = ZERO;
  }
  FOR(k, shape->piece_count) {
    const Piece *piece = shape->pieces + k;
    Work *w = work + (WHOLE_STEP(it) ? k : 0);
    *terms += assemble(shape, piece, members + piece->member, it, data, w);
    FOR(j, NS) {
      eliminate(piece->count, piece->count - NI, NU, *w->A[j], w->rhs[j], p + NORM(j));
      FOR(i, piece->count - NI) {
        FOR(m, i + 1) A[j][piece->unknown[i] * n + piece->unknown[m]] += w->A[j][i][m];
        FOR(s, SIDES) rhs[j][piece->unknown[i]][s] += w->rhs[j][i][s];
      }
    }
  }
  FOR(j, NS) eliminate(n, 0, n, A[j], rhs[j], p + NORM(j));
  *predicted = ZERO;
  FOR(g, NN) *predicted += p[g].rr / 2;
  *decay = *predicted;
  if (!WHOLE_STEP(it)) return;

  FOR(j, NS) {
    /* Sherman-Morrison. If u lies in the local space the quotient is 0/0, and any value serves. */
    const Products *own = p + NORM(j);
    const real norm = it->metric_norm[NORM(j)];
    const lanes rest = norm - own->bb, along = choose(rest > (real)1e-10 * norm, own->br / rest, ZERO);
    const lanes scale = -1 / (1 + (own->br + along * own->bb) / norm);
    substitute(n, 0, n, A[j], rhs[j], scale, scale * along, x);
    FOR(k, shape->piece_count) {
      const Piece *piece = shape->pieces + k;
      Work *w = work + k;
      lanes local[NU][NR], nodal[NR][NU] = {0};
      FOR(i, piece->count - NI) FOR(c, NR) local[i][c] = x[piece->unknown[i]][c];
      substitute(piece->count, piece->count - NI, NU, *w->A[j], w->rhs[j], scale, scale * along, local);
      FOR(i, piece->count) FOR(c, NR) nodal[c][piece->nodes[i]] = local[i][c];
      FOR(c, NR) FOR(i, NU - 1) nodal[c][i + 1] -= nodal[c][0];
      FOR(c, NR) sample(it->model->tables, &w->simplex, nodal[c], w->delta + j * NR + c);
    }
  }
  *decay = decay_of(shape, it, work);
}

/* `cells` and `orders` have a row for each patch and a column for each member. Returns 0, or 1 if
 * memory ran out. */
int patch_steps(const Shape *shape, const CellData data[2], const Iterate *it, int64_t count,
                const int32_t *cells, const uint8_t *orders, double (*out)[3]) {
  FLUSH_UNDERFLOW;
  const int64_t width = shape->member_count, n = shape->unknowns;
  Member *members = aligned_alloc(sizeof(lanes), width * sizeof(Member));
  Work *work = aligned_alloc(sizeof(lanes), shape->piece_count * sizeof(Work));
  lanes *A = aligned_alloc(sizeof(lanes), NS * (n * n + 1) * sizeof(lanes));
  const int failed = !members || !work || !A;
  for (int64_t first = 0; first < count && !failed; first += LANES) {
    lanes results[3] = {0};
    FOR(l, LANES) {
      const int64_t row = MIN(first + l, count - 1) * width;
      FOR(m, width) gather(shape, data, cells[row + m], orders[row + m], l, members + m);
    }
    step(shape, members, it, data, work, A, results, results + 1, results + 2);
    FOR(l, MIN(LANES, count - first)) FOR(k, 3) out[first + l][k] = results[k][l];
  }
  free(members), free(work), free(A);
  return failed;
}
