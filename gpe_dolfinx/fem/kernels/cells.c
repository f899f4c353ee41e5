/* Passes over a rank's cells. kernels.py mirrors the structures and the functions' arguments. */
#include "simplex.h"

typedef struct {
  const Tables *tables;
  const double (*corners)[DIM + 1][DIM];
  const int32_t (*dofs)[NU];
  const double (*potential)[NW];
  int64_t count;
  double beta, omega;
} Cells;

typedef struct {
  int64_t cell[LANES]; /* spare lanes repeat the last cell */
  int used;
  Simplex simplex;
  lanes V_moments[NW], density[NW], density_moments[NW];
  Field u;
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
    FOR(l, LANES) out[i] += sums[i].sum[l];
  }
}

INLINE void load_field(const Cells *m, const Batch *b, const double (*u)[NC], Field *f) {
  lanes nodal[NC][NU];
  FOR(l, LANES) FOR(i, NU) FOR(c, NC) nodal[c][i][l] = u[m->dofs[b->cell[l]][i]][c];
  sample(m->tables, &b->simplex, nodal, f);
}

static void load(const Cells *m, int64_t first, int64_t end, const double (*u)[NC], Batch *b) {
  lanes V[NW];
  b->used = MIN(LANES, end - first);
  FOR(l, LANES) {
    const int64_t cell = b->cell[l] = MIN(first + l, end - 1);
    FOR(v, DIM + 1) FOR(a, DIM) b->simplex.corner[v][a][l] = m->corners[cell][v][a];
    FOR(k, NW) V[k][l] = m->potential[cell][k];
  }
  measure(&b->simplex);
  moments(m->tables->mass, V, b->V_moments);
  load_field(m, b, u, &b->u);
  density_moments(m->tables, &b->u, m->beta, b->density, b->density_moments);
}

INLINE void scatter(const Cells *m, const Batch *b, int c, const lanes *nodal, double (*out)[NC]) {
  FOR(l, b->used) FOR(i, NU) out[m->dofs[b->cell[l]][i]][c] += nodal[i][l];
}

/* One pass gives the mass and the energy's four parts, E'(u) and (u, .) as vectors, and the mass
 * in each cell. */
void evaluate(const Cells *m, const double (*u)[NC], double parts[5], double (*derivative)[NC],
              double (*mass)[NC], double *cell_mass) {
  const Tables *t = m->tables;
  Sum sums[5] = {0};
  for (int64_t first = 0; first < m->count; first += LANES) {
    Batch b;
    load(m, first, m->count, u, &b);
    const lanes size = b.simplex.size, own_mass = size * integral(t, b.density);
    FOR(l, b.used) cell_mass[first + l] = own_mass[l];
    add(&sums[0], &b, own_mass);
    add(&sums[1], &b, size * gradient_product(&b.u, &b.u) / 2);
    add(&sums[2], &b, size * dot(NW, b.V_moments, b.density));
    add(&sums[3], &b, size * m->beta / 2 * dot(NW, b.density_moments, b.density));
    add(&sums[4], &b, size * -m->omega * turn_product(t, &b.u, &b.u));
    lanes w[NW], weighted[NW], nodal[NU];
    FOR(k, NW) w[k] = 2 * (b.V_moments[k] + m->beta * b.density_moments[k]);
    FOR(c, NC) {
      test_operator(t, &b.simplex, &b.u, c, w, nodal);
      scatter(m, &b, c, nodal, derivative);
      FOR(k, NW) weighted[k] = t->weights[k] * b.u.value[c][k];
      test_values(t, &b.simplex, weighted, nodal);
      scatter(m, &b, c, nodal, mass);
      if (NC == 2) {
        FOR(k, NW) weighted[k] = -2 * m->omega * t->weights[k] * b.u.turned[c][k];
        test_values(t, &b.simplex, weighted, nodal);
        scatter(m, &b, c, nodal, derivative);
      }
    }
  }
  finish(5, sums, parts);
}

/* The coefficients that give the energy anywhere on the line u + t d. */
void line(const Cells *m, const double (*u)[NC], const double (*d)[NC], double out[EXPANSION]) {
  Sum sums[EXPANSION] = {0};
  for (int64_t first = 0; first < m->count; first += LANES) {
    Batch b;
    Field direction;
    lanes terms[EXPANSION] = {0};
    load(m, first, m->count, u, &b);
    load_field(m, &b, d, &direction);
    expand(m->tables, &b.simplex, b.V_moments, b.density_moments, m->beta, m->omega, &b.u,
           &direction, terms);
    FOR(i, EXPANSION) add(&sums[i], &b, terms[i]);
  }
  finish(EXPANSION, sums, out);
}

/* The matrices of a_u on cells start to end - 1, with V raised by `lift` in each. */
void metric(const Cells *m, const double (*u)[NC], const double *lift, int64_t start, int64_t end,
            double (*out)[NU][NU]) {
  int32_t all[NU];
  FOR(i, NU) all[i] = i;
  for (int64_t first = start; first < end; first += LANES) {
    Batch b;
    lanes raised, w[NW], A[NU][NU];
    load(m, first, end, u, &b);
    FOR(l, LANES) raised[l] = lift[b.cell[l]];
    FOR(k, NW)
      w[k] = 2 * (b.V_moments[k] + m->beta * b.density_moments[k] + raised * m->tables->weights[k]);
    operator_matrix(m->tables, &b.simplex, w, NU, all, A);
    FOR(l, b.used) FOR(i, NU) FOR(j, i + 1)
      out[first - start + l][i][j] = out[first - start + l][j][i] = A[i][j][l];
  }
}

/* Sum a vector of n integrals over the cells, by a kernel that FFCx compiled from a UFL form with
 * the coefficients u and V. Versions before 0.10 ignore the last argument. */
typedef void Tabulate(double *, const double *, const double *, const double *, const int *,
                      const uint8_t *, void *);

void integrate_form(const Cells *m, const double (*u)[NC], Tabulate *tabulate,
                    const double *constants, int64_t n, double *out) {
  long double sums[n];
  FOR(i, n) sums[i] = 0;
  for (int64_t cell = 0; cell < m->count; cell++) {
    double coefficients[NU * NC + NW], x[DIM + 1][3] = {0}, terms[n];
    FOR(i, NU) FOR(c, NC) coefficients[i * NC + c] = u[m->dofs[cell][i]][c];
    FOR(k, NW) coefficients[NU * NC + k] = m->potential[cell][k];
    FOR(v, DIM + 1) FOR(a, DIM) x[v][a] = m->corners[cell][v][a];
    FOR(i, n) terms[i] = 0;
    tabulate(terms, coefficients, constants, *x, NULL, NULL, NULL);
    FOR(i, n) sums[i] += terms[i];
  }
  FOR(i, n) out[i] = sums[i];
}

/* Each vertex of a refined cell is the midpoint of two vertices i <= j of its parent. The cell's
 * code has these pairs as its digits, i (DIM + 1) + j, in base (DIM + 1)^2. */
void locate_children(int64_t count, const double (*children)[DIM + 1][DIM], const int32_t *parent,
                     const double (*parents)[DIM + 1][DIM], int32_t *code) {
  for (int64_t cell = 0; cell < count; cell++) {
    const double(*corner)[DIM] = parents[parent[cell]];
    code[cell] = 0;
    FOR(v, DIM + 1) {
      double nearest = INFINITY;
      int digit = 0;
      FOR(j, DIM + 1) FOR(i, j + 1) {
        double distance = 0;
        FOR(a, DIM) distance += fabs(children[cell][v][a] - (corner[i][a] + corner[j][a]) / 2);
        digit = distance < nearest ? i * (DIM + 1) + j : digit;
        nearest = MIN(distance, nearest);
      }
      code[cell] = code[cell] * (DIM + 1) * (DIM + 1) + digit;
    }
  }
}
