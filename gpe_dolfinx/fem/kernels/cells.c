/* Passes over a rank's cells, LANES at a time. energy.py mirrors the structures and arguments. */
#include "simplex.h"

typedef struct {
  const Model *model;
  const double (*corners)[DIM + 1][DIM];
  const int32_t (*dofs)[NU];
  int64_t count;
  lanes (*fields)[NF][NQ]; /* these two: for each batch, as `prepare` leaves them */
  Bend *bends;
  const int32_t *bend_of_batch; /* or -1 if its cells are straight */
} Cells;

typedef struct {
  int64_t cell[LANES]; /* spare lanes repeat the last cell */
  int used;
  Simplex simplex;
} Batch;

/* A compensated sum, so that millions of cells cost no digits. */
typedef struct {
  lanes sum, lost;
} Sum;

INLINE void add(Sum *s, const Batch *b, lanes term) {
  for (int l = b->used; l < LANES; l++) term[l] = 0;
  const lanes corrected = term - s->lost, sum = s->sum + corrected;
  s->lost = (sum - s->sum) - corrected;
  s->sum = sum;
}

static void finish(int n, const Sum *sums, double *out) {
  FOR(i, n) {
    out[i] = 0;
    FOR(l, LANES) out[i] += (double)sums[i].sum[l] - sums[i].lost[l];
  }
}

int lane_count(void) { return LANES; }

/* A field at the points, from `count` nodal values that are `stride` apart for each cell. */
static void sample_batch(const Cells *m, const Sampling *sampling, const double *values, int count,
                         int stride, int64_t first, lanes *out) {
  lanes nodal[NW];
  FOR(l, LANES) FOR(k, count) nodal[k][l] = values[MIN(first + l, m->count - 1) * stride + k];
  sample_field(sampling, count, nodal, out);
}

void set_field(const Cells *m, const Sampling *sampling, const double *fields, int64_t count,
               int64_t f) {
  for (int64_t first = 0; first < m->count; first += LANES)
    sample_batch(m, sampling, fields + f * count, count, NF * count, first, m->fields[first / LANES][f]);
}

/* Sample the fields and the curved cells' maps, once for all passes. */
void prepare(const Cells *m, const Sampling *sampling, const double *fields, int64_t count,
             const double (*maps)[NX][DIM]) {
  FLUSH_UNDERFLOW;
  FOR(f, NF) set_field(m, sampling, fields, count, f);
  for (int64_t first = 0; first < m->count; first += LANES) {
    lanes nodes[DIM][NX];
    if (!NX || m->bend_of_batch[first / LANES] < 0) continue;
    FOR(l, LANES) FOR(a, DIM) ANCHOR(NX, maps[MIN(first + l, m->count - 1)][i][a], nodes[a], 1, l);
    bend(sampling, nodes, m->bends + m->bend_of_batch[first / LANES]);
  }
}

SHARED void load(const Cells *m, int64_t first, Batch *b) {
  b->used = MIN(LANES, m->count - first);
  FOR(l, LANES) {
    const int64_t cell = b->cell[l] = MIN(first + l, m->count - 1);
    FOR(a, DIM) ANCHOR(DIM + 1, m->corners[cell][i][a], *b->simplex.corner + a, DIM, l);
  }
  const int bent = NX ? m->bend_of_batch[first / LANES] : -1;
  b->simplex.bend = bent < 0 ? NULL : m->bends + bent;
  span(&b->simplex);
  weigh(m->model, &b->simplex);
}

SHARED void gather(const Cells *m, const Batch *b, const double (*u)[NC], int c, lanes *nodal) {
  FOR(l, LANES) ANCHOR(NU, u[m->dofs[b->cell[l]][i]][c], nodal, 1, l);
}

SHARED void scatter(const Cells *m, const Batch *b, int c, const lanes *nodal, double (*out)[NC]) {
  FOR(l, b->used) FOR(i, NU) out[m->dofs[b->cell[l]][i]][c] += nodal[i][l];
}

SHARED void respond_on(const Cells *m, const Batch *b, const double (*u)[NC], lanes nodal[NC][NU],
                       Sampled *sampled, Sampled *response, lanes *parts, lanes metric[NS][NQ]) {
  FOR(c, NC) {
    gather(m, b, u, c, nodal[c]);
    sample(m->model->tables, &b->simplex, nodal[c], sampled + c);
  }
  respond(m->model, &b->simplex, m->fields[b->cell[0] / LANES], sampled, NULL, response, parts, metric);
}

/* One pass gives E'(u) and (u, .) as vectors; each species' mass in each cell; and in `totals`
 * the energy's parts, followed by each species' (u, u), E'(u)[u] and a_u(u, u). */
void evaluate(const Cells *m, const double (*u)[NC], double *totals, double (*derivative)[NC],
              double (*mass)[NC], double (*cell_mass)[NS]) {
  FLUSH_UNDERFLOW;
  const Tables *t = m->model->tables;
  Sum sums[NP + 3 * NS] = {0};
  for (int64_t first = 0; first < m->count; first += LANES) {
    Batch b;
    Sampled sampled[NC], response[NC], stiff;
    lanes terms[NP + 3 * NS] = {0}, metric[NS][NQ], nodal[NC][NU], tested[NU];
    load(m, first, &b);
    respond_on(m, &b, u, nodal, sampled, response, terms, metric);
    const Simplex *s = &b.simplex;
    FOR(c, NC) {
      const Sampled *v = sampled + c;
      lanes *own = terms + NP + 3 * (c / NR);
      FOR(q, NQ) stiff.value[q] = metric[c / NR][q] * v->value[q];
      diffuse(m->model, s, c / NR, v, &stiff);
      own[1] += pair(s, response + c, v);
      own[2] += pair(s, &stiff, v);
      test(t, s, response + c, tested);
      scatter(m, &b, c, tested, derivative);
      own[0] += test_mass(t, s, nodal[c], tested);
      scatter(m, &b, c, tested, mass);
    }
    FOR(j, NS) FOR(l, b.used) cell_mass[first + l][j] = terms[NP + 3 * j][l];
    FOR(k, NP + 3 * NS) add(sums + k, &b, terms[k]);
  }
  finish(NP + 3 * NS, sums, totals);
}

/* Each species' (u, u). */
void norms(const Cells *m, const double (*u)[NC], double *totals) {
  FLUSH_UNDERFLOW;
  Sum sums[NS] = {0};
  for (int64_t first = 0; first < m->count; first += LANES) {
    Batch b;
    lanes nodal[NU], tested[NU];
    load(m, first, &b);
    FOR(c, NC) {
      gather(m, &b, u, c, nodal);
      add(sums + c / NR, &b, test_mass(m->model->tables, &b.simplex, nodal, tested));
    }
  }
  finish(NS, sums, totals);
}

/* Add E''(u) v - level (v, .) to `out`, with a level for each species. */
void apply_hessian(const Cells *m, const double (*u)[NC], const double (*v)[NC],
                   const real *level, double (*out)[NC]) {
  FLUSH_UNDERFLOW;
  const Tables *t = m->model->tables;
  for (int64_t first = 0; first < m->count; first += LANES) {
    Batch b;
    Sampled at[NC], along[NC], response[NC];
    lanes nodal[NU], parts[NP], metric[NS][NQ];
    load(m, first, &b);
    FOR(c, NC) {
      gather(m, &b, u, c, nodal);
      if (POINTWISE(&b.simplex)) sample(t, &b.simplex, nodal, at + c);
      else sample_values(t, nodal, at[c].value);
      gather(m, &b, v, c, nodal), sample(t, &b.simplex, nodal, along + c);
    }
    respond(m->model, &b.simplex, m->fields[first / LANES], at, along, response, parts, metric);
    FOR(c, NC) {
      FOR(q, NQ) response[c].value[q] -= level[c / NR] * b.simplex.weight[q] * along[c].value[q];
      test(t, &b.simplex, response + c, nodal);
      scatter(m, &b, c, nodal, out);
    }
  }
}

/* The passes from here to the metric's serve only in double precision. */
#if !SINGLE

/* Add (weight u, .) to `out`. */
void weigh_values(const Cells *m, const Sampling *sampling, const double *weight,
                  const double (*u)[NC], double (*out)[NC]) {
  for (int64_t first = 0; first < m->count; first += LANES) {
    Batch b;
    lanes w[NQ], nodal[NU], value[NQ];
    load(m, first, &b);
    sample_batch(m, sampling, weight, NW, NW, first, w);
    FOR(c, NC) {
      gather(m, &b, u, c, nodal), sample_values(m->model->tables, nodal, value);
      FOR(q, NQ) value[q] *= w[q] * b.simplex.weight[q];
      test_values(m->model->tables, value, nodal), scatter(m, &b, c, nodal, out);
    }
  }
}

/* Each species' integral of |x|^2 |u|^2. */
void spreads(const Cells *m, const double (*u)[NC], double *totals) {
  Sum sums[NS] = {0};
  for (int64_t first = 0; first < m->count; first += LANES) {
    Batch b;
    load(m, first, &b);
    FOR(c, NC) {
      lanes nodal[NU], value[NQ], x[DIM], spread = ZERO;
      gather(m, &b, u, c, nodal);
      sample_values(m->model->tables, nodal, value);
      FOR(q, NQ) {
        locate(m->model->tables, &b.simplex, q, x);
        spread += b.simplex.weight[q] * value[q] * value[q] * dot(DIM, x, x);
      }
      add(sums + c / NR, &b, spread);
    }
  }
  finish(NS, sums, totals);
}

void integrate_basis(const Cells *m, double (*out)[NU]) {
  for (int64_t first = 0; first < m->count; first += LANES) {
    Batch b;
    lanes nodal[NU];
    load(m, first, &b);
    test_values(m->model->tables, b.simplex.weight, nodal);
    FOR(l, b.used) FOR(i, NU) out[first + l][i] = nodal[i][l];
  }
}

#endif

/* In single precision the metric takes the short rule. */
#if SHORT || !SINGLE

/* The weighted factor of v w in one species' a_u, with V raised by `shift` in each cell. */
SHARED void metric_weight(const Cells *m, const Batch *b, const double (*u)[NC],
                          const double (*shift)[NS], int species, lanes *out) {
  Sampled sampled[NC], response[NC];
  lanes nodal[NC][NU], parts[NP], raised, w[NS][NQ];
  respond_on(m, b, u, nodal, sampled, response, parts, w);
  FOR(l, LANES) raised[l] = shift[b->cell[l]][species];
  FOR(q, NQ) out[q] = w[species][q] + 2 * raised * b->simplex.weight[q];
}

/* The matrices of a_u on cells start to end - 1. `start` must begin a batch. */
void metric(const Cells *m, const double (*u)[NC], const double (*shift)[NS], int64_t species,
            int64_t start, int64_t end, double (*out)[NU][NU]) {
  FLUSH_UNDERFLOW;
  int32_t all[NU];
  FOR(i, NU) all[i] = i;
  for (int64_t first = start; first < end; first += LANES) {
    Batch b;
    lanes w[NQ], A[NU][NU];
    load(m, first, &b);
    metric_weight(m, &b, u, shift, species, w);
    operator_matrix(m->model, &b.simplex, species, w, NU, all, A);
    FOR(l, MIN(LANES, end - first)) FOR(i, NU) FOR(j, i + 1)
      out[first - start + l][i][j] = out[first - start + l][j][i] = A[i][j][l];
  }
}

/* For a_u without matrices: its weights; and to precondition it, its diagonal and its matrices for
 * P1, in both of which a curved cell counts as straight. */
void weigh_metric(const Cells *m, const double (*u)[NC], const double (*shift)[NS], int64_t species,
                  lanes (*weights)[NQ], double *diagonal, double (*linear)[DIM + 1][DIM + 1]) {
  FLUSH_UNDERFLOW;
  const Tables *t = m->model->tables;
  for (int64_t first = 0; first < m->count; first += LANES) {
    Batch b;
    lanes *w = weights[first / LANES], slope[DIM + 1][DIM] = {0}, flux[DIM], G[DIM + 1][DIM + 1] = {0};
    load(m, first, &b);
    metric_weight(m, &b, u, shift, species, w);
    FOR(k, DIM) FOR(a, DIM) slope[0][a] -= slope[k + 1][a] = b.simplex.inverse[k][a];
    FOR(i, DIM + 1) FOR(q, NQ) {
      diffused(m->model, &b.simplex, species, q, slope[i], flux);
      FOR(j, i + 1) G[i][j] += b.simplex.weight[q] * dot(DIM, flux, slope[j]);
    }
    FOR(i, DIM + 1) FOR(j, i + 1) {
      lanes entry = G[i][j];
      FOR(q, NQ) entry += t->points[q][i] * t->points[q][j] * w[q];
      FOR(l, b.used) linear[first + l][i][j] = linear[first + l][j][i] = entry[l];
      FOR(k, DIM) G[i][j] *= (real)(k + 1); /* over the reference cell's volume */
    }
    FOR(i, NU) {
      const real *stiffness = t->stiffness[i][i];
      lanes entry = ZERO;
      FOR(q, NQ) entry += t->basis[i][0][q] * t->basis[i][0][q] * w[q];
      FOR(k, DIM) FOR(l, k + 1) entry += *stiffness++ * G[k + 1][l + 1];
      FOR(l, b.used) diagonal[m->dofs[b.cell[l]][i]] += entry[l];
    }
  }
}

/* Add a_u(v, .) to `out`, for one real component v whose entries are at most `size`. */
void apply_metric(const Cells *m, int64_t species, const lanes (*weights)[NQ], const double *v,
                  double size, double *out) {
  FLUSH_UNDERFLOW;
  const double scale = 1 / size;
  for (int64_t first = 0; first < m->count; first += LANES) {
    Batch b;
    Sampled sampled, f;
    lanes nodal[NU];
    load(m, first, &b);
    FOR(l, LANES) ANCHOR(NU, scale * v[m->dofs[b.cell[l]][i]], nodal, 1, l);
    sample(m->model->tables, &b.simplex, nodal, &sampled);
    FOR(q, NQ) f.value[q] = weights[first / LANES][q] * sampled.value[q];
    diffuse(m->model, &b.simplex, species, &sampled, &f);
    test(m->model->tables, &b.simplex, &f, nodal);
    FOR(l, b.used) FOR(i, NU) out[m->dofs[b.cell[l]][i]] += size * nodal[i][l];
  }
}

#endif
