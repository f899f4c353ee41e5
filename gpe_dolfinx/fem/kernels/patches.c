/* One local flow step on each of many patches of the same shape. docs/method.md has the formulas,
 * adapt/shapes.py builds the shapes, and adapt/batched.py mirrors the other structures. */
#include "simplex.h"

typedef struct {
  const double (*corners)[DIM + 1][DIM];
  const double (*values)[NU][NC];
  const double (*fields)[NF][NW];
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
  const int32_t (*field_order)[NW];
  const int32_t (*map_order)[NX];
  const double (*restriction)[NU][NU]; /* these two: for each kind of piece */
  const Sampling *sampling;
  const Piece *pieces;
  int64_t piece_count, member_count, unknowns;
} Shape;

/* What a local step needs of the whole domain: for each species its eigenvalue, and for each norm
 * the rest. */
typedef struct {
  const Model *model;
  const double *mass, *eigenvalue;
  const double *metric_norm;     /* NULL if the first-order prediction is all that is wanted */
  const double (*curvature)[NN]; /* of E, as a function of factors on the masses */
  const double (*path)[NT];      /* Gauss's points and weights on (0, 1) */
} Iterate;

typedef struct {
  lanes corner[DIM + 1][DIM], u[NC][NU], field[NF][NW], shift[NS], map[DIM][NX];
  lanes source[NC][NU], direction[NC][NU];
  int curved;
} Member;

enum { SIDES = 2 * NR }; /* right-hand sides: the residual r, then b = a_u(u, .) */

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

/* Eliminate unknowns n - 1 down to `kept` from the lower triangle of A. A pivot that is not
 * positive turns its lane to NaN. */
SHARED void eliminate(int n, int kept, int stride, lanes *A, lanes (*rhs)[SIDES], Products *p) {
  for (int k = n - 1; k >= kept; k--) {
    lanes *row = A + k * stride;
    const lanes reciprocal = row[k] = choose(row[k] > 0, 1 / row[k], ZERO + NAN);
    FOR(c, NR) {
      p->rr += rhs[k][c] * rhs[k][c] * reciprocal;
      p->br += rhs[k][NR + c] * rhs[k][c] * reciprocal;
      p->bb += rhs[k][NR + c] * rhs[k][NR + c] * reciprocal;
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
  const int32_t *nodes = shape->node_order[order];
  FOR(v, DIM + 1) FOR(a, DIM) m->corner[v][a][l] = data->corners[cell][shape->vertex_order[order][v]][a];
  FOR(i, NU) FOR(c, NC) m->u[c][i][l] = data->values[cell][nodes[i]][c];
  FOR(f, NF) FOR(k, NW) m->field[f][k][l] = data->fields[cell][f][shape->field_order[order][k]];
  FOR(j, NS) m->shift[j][l] = data->shift[cell][j];
  if (data->source) FOR(i, NU) FOR(c, NC) m->source[c][i][l] = data->source[cell][nodes[i]][c];
  if (data->direction) FOR(i, NU) FOR(c, NC) m->direction[c][i][l] = data->direction[cell][nodes[i]][c];
  FOR(i, NX) FOR(a, DIM) m->map[a][i][l] = data->maps[cell][shape->map_order[order][i]][a];
  if (NX) m->curved = (l && m->curved) || data->curved[cell];
}

INLINE void place(const Shape *shape, const Piece *piece, const Member *m, const Model *model,
                  Work *w) {
  Simplex *s = &w->simplex;
  /* Measured from a corner, the midpoints of small cells are free of round-off. */
  FOR(v, DIM + 1) FOR(a, DIM) {
    const lanes origin = m->corner[0][a];
    s->corner[v][a] = ((m->corner[piece->ends[v][0]][a] - origin) +
                       (m->corner[piece->ends[v][1]][a] - origin)) / 2;
  }
  span(s);
  FOR(v, DIM + 1) FOR(a, DIM) s->corner[v][a] += m->corner[0][a];
  s->bend = NX && m->curved ? w->bend : NULL;
  if (BENT(s)) bend(shape->sampling + piece->kind, m->map, w->bend);
  weigh(model, s);
}

SHARED void restrict_to(const Shape *shape, const Piece *piece, const lanes *nodal, lanes *out) {
  contract(NU, NU, *shape->restriction[piece->kind], NU, 1, nodal, out);
}

/* The piece's share of A, r and b. */
static void assemble(const Shape *shape, const Piece *piece, const Member *m, const Iterate *it,
                     const CellData *data, Work *w) {
  const Model *model = it->model;
  const Tables *t = model->tables;
  const Simplex *s = &w->simplex;
  lanes nodal[NU], parts[NP], metric[NS][NQ], source[NQ];
  Sampled response[NC], *z = data->direction ? w->delta : w->u;
  place(shape, piece, m, model, w);
  FOR(f, NF) sample_field(shape->sampling + piece->kind, m->field[f], w->field[f]);
  FOR(c, NC) {
    restrict_to(shape, piece, m->u[c], nodal);
    sample(t, s, nodal, w->u + c);
    if (data->direction) restrict_to(shape, piece, m->direction[c], nodal), sample(t, s, nodal, z + c);
  }
  respond(model, s, w->field, w->u, data->direction ? z : NULL, response, parts, metric);
  FOR(j, NS) {
    FOR(q, NQ) metric[j][q] += 2 * m->shift[j] * s->weight[q];
    (!it->metric_norm && is_even(model, s, j, metric[j]) ? even_matrix : operator_matrix)(
        model, s, j, metric[j], piece->count, piece->nodes, w->A[j]);
  }
  FOR(c, NC) {
    const int j = c / NR;
    Sampled *f = response + c;
    FOR(q, NQ) f->value[q] -= it->eigenvalue[j] * s->weight[q] * z[c].value[q];
    if (data->source) {
      restrict_to(shape, piece, m->source[c], nodal);
      sample_values(t, nodal, source);
      FOR(q, NQ) f->value[q] -= s->weight[q] * source[q];
    }
    test(t, s, f, nodal);
    FOR(i, piece->count) w->rhs[j][i][c % NR] = nodal[piece->nodes[i]];
    if (it->metric_norm) {
      FOR(q, NQ) f->value[q] = metric[j][q] * w->u[c].value[q];
      diffuse(model, s, j, w->u + c, f);
      test(t, s, f, nodal);
    }
    FOR(i, piece->count) w->rhs[j][i][NR + c % NR] = nodal[piece->nodes[i]];
  }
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

/* The step's energy decay, and its first-order prediction r A^-1 r / 2. */
static void step(const Shape *shape, const Member *members, const Iterate *it,
                 const CellData *data, Work *work, lanes *matrices, lanes *decay, lanes *predicted) {
  const int n = shape->unknowns;
  lanes(*A)[n * n + 1] = (void *)matrices, rhs[NS][n + 1][SIDES], x[n + 1][NR];
  Products p[NN] = {0};
  FOR(j, NS) FOR(i, n) {
    FOR(k, i + 1) A[j][i * n + k] = ZERO;
    FOR(s, SIDES) rhs[j][i][s] = ZERO;
  }
  FOR(k, shape->piece_count) {
    const Piece *piece = shape->pieces + k;
    Work *w = work + k;
    assemble(shape, piece, members + piece->member, it, data, w);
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
  if (!it->metric_norm) return;

  FOR(j, NS) {
    /* Sherman-Morrison. If u lies in the local space the quotient is 0/0, and any value serves. */
    const Products *own = p + NORM(j);
    const double norm = it->metric_norm[NORM(j)];
    const lanes rest = norm - own->bb, along = choose(rest > 1e-10 * norm, own->br / rest, ZERO);
    const lanes scale = -1 / (1 + (own->br + along * own->bb) / norm);
    substitute(n, 0, n, A[j], rhs[j], scale, scale * along, x);
    FOR(k, shape->piece_count) {
      const Piece *piece = shape->pieces + k;
      Work *w = work + k;
      lanes local[NU][NR], nodal[NR][NU] = {0};
      FOR(i, piece->count - NI) FOR(c, NR) local[i][c] = x[piece->unknown[i]][c];
      substitute(piece->count, piece->count - NI, NU, *w->A[j], w->rhs[j], scale, scale * along, local);
      FOR(i, piece->count) FOR(c, NR) nodal[c][piece->nodes[i]] = local[i][c];
      FOR(c, NR) sample(it->model->tables, &w->simplex, nodal[c], w->delta + j * NR + c);
    }
  }
  *decay = decay_of(shape, it, work);
}

/* `cells` and `orders` have a row for each patch and a column for each member. Returns 0, or 1 if
 * memory ran out. */
int patch_steps(const Shape *shape, const CellData data[2], const Iterate *it, int64_t count,
                const int32_t *cells, const uint8_t *orders, double (*out)[2]) {
  const int64_t width = shape->member_count, n = shape->unknowns;
  Member *members = aligned_alloc(sizeof(lanes), width * sizeof(Member));
  Work *work = aligned_alloc(sizeof(lanes), shape->piece_count * sizeof(Work));
  lanes *A = aligned_alloc(sizeof(lanes), NS * (n * n + 1) * sizeof(lanes));
  const int failed = !members || !work || !A;
  for (int64_t first = 0; first < count && !failed; first += LANES) {
    lanes decay, predicted;
    FOR(l, LANES) {
      const int64_t row = MIN(first + l, count - 1) * width;
      FOR(m, width) gather(shape, data, cells[row + m], orders[row + m], l, members + m);
    }
    step(shape, members, it, data, work, A, &decay, &predicted);
    FOR(l, MIN(LANES, count - first)) out[first + l][0] = decay[l], out[first + l][1] = predicted[l];
  }
  free(members), free(work), free(A);
  return failed;
}
