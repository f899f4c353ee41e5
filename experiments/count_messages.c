/* Counts a process's MPI traffic, through MPI's profiling interface. See traffic.py. */
#include <mpi.h>

/* Point-to-point and neighbourhood messages, their bytes, and operations on all ranks. */
double traffic[3];

static void sent(int count, MPI_Datatype type) {
  int size;
  PMPI_Type_size(type, &size);
  traffic[0] += 1;
  traffic[1] += (double)count * size;
}

static void sent_around(const int *counts, int count, MPI_Datatype type, MPI_Comm comm) {
  int in, out, weighted;
  PMPI_Dist_graph_neighbors_count(comm, &in, &out, &weighted);
  for (int k = 0; k < out; k++) sent(counts ? counts[k] : count, type);
}

static void sent_to_all(const int *counts, MPI_Datatype type, MPI_Comm comm) {
  int size, rank;
  PMPI_Comm_size(comm, &size), PMPI_Comm_rank(comm, &rank);
  for (int k = 0; k < size; k++)
    if (k != rank && counts[k]) sent(counts[k], type);
}

static void collective(MPI_Comm comm) {
  int size;
  PMPI_Comm_size(comm, &size);
  traffic[2] += size > 1;
}

/* A persistent send is counted each time that it is started. */
enum { SLOTS = 4096 };
static struct {
  MPI_Request request;
  int count;
  MPI_Datatype type;
} persistent[SLOTS];
static int used;

int MPI_Send_init(const void *a, int n, MPI_Datatype t, int to, int tag, MPI_Comm c, MPI_Request *r) {
  const int error = PMPI_Send_init(a, n, t, to, tag, c, r);
  if (used < SLOTS) persistent[used].request = *r, persistent[used].count = n, persistent[used++].type = t;
  return error;
}

static void started(int count, const MPI_Request *requests) {
  for (int i = 0; i < count; i++)
    for (int k = 0; k < used; k++)
      if (persistent[k].request == requests[i]) sent(persistent[k].count, persistent[k].type);
}

static void freed(MPI_Request request) {
  for (int k = 0; k < used; k++)
    if (persistent[k].request == request) persistent[k] = persistent[--used];
}

#define COUNTED(name, count, parameters, arguments) \
  int MPI_##name parameters { return count, PMPI_##name arguments; }
#define BUFFERS const void *a, int n, MPI_Datatype t, void *b, int m, MPI_Datatype s, MPI_Comm c
#define VECTORS                                                                                   \
  const void *a, const int *n, const int *d, MPI_Datatype t, void *b, const int *m, const int *e, \
      MPI_Datatype s, MPI_Comm c
#define SEND const void *a, int n, MPI_Datatype t, int to, int tag, MPI_Comm c
#define REDUCE const void *a, void *b, int n, MPI_Datatype t, MPI_Op o, MPI_Comm c

COUNTED(Start, started(1, r), (MPI_Request *r), (r))
COUNTED(Startall, started(n, r), (int n, MPI_Request *r), (n, r))
COUNTED(Request_free, freed(*r), (MPI_Request *r), (r))
COUNTED(Send, sent(n, t), (SEND), (a, n, t, to, tag, c))
COUNTED(Isend, sent(n, t), (SEND, MPI_Request *r), (a, n, t, to, tag, c, r))
COUNTED(Issend, sent(n, t), (SEND, MPI_Request *r), (a, n, t, to, tag, c, r))
COUNTED(Neighbor_alltoall, sent_around(0, n, t, c), (BUFFERS), (a, n, t, b, m, s, c))
COUNTED(Neighbor_alltoallv, sent_around(n, 0, t, c), (VECTORS), (a, n, d, t, b, m, e, s, c))
COUNTED(Ineighbor_alltoallv, sent_around(n, 0, t, c), (VECTORS, MPI_Request *r),
        (a, n, d, t, b, m, e, s, c, r))
COUNTED(Alltoallv, (sent_to_all(n, t, c), collective(c)), (VECTORS), (a, n, d, t, b, m, e, s, c))
COUNTED(Alltoall, collective(c), (BUFFERS), (a, n, t, b, m, s, c))
COUNTED(Allgather, collective(c), (BUFFERS), (a, n, t, b, m, s, c))
COUNTED(Allreduce, collective(c), (REDUCE), (a, b, n, t, o, c))
COUNTED(Iallreduce, collective(c), (REDUCE, MPI_Request *r), (a, b, n, t, o, c, r))
COUNTED(Scan, collective(c), (REDUCE), (a, b, n, t, o, c))
COUNTED(Exscan, collective(c), (REDUCE), (a, b, n, t, o, c))
COUNTED(Bcast, collective(c), (void *a, int n, MPI_Datatype t, int r, MPI_Comm c), (a, n, t, r, c))
COUNTED(Barrier, collective(c), (MPI_Comm c), (c))
COUNTED(Ibarrier, collective(c), (MPI_Comm c, MPI_Request *r), (c, r))
COUNTED(Comm_dup, collective(c), (MPI_Comm c, MPI_Comm *n), (c, n))
COUNTED(Dist_graph_create_adjacent, collective(c),
        (MPI_Comm c, int i, const int *s, const int *v, int o, const int *d, const int *w,
         MPI_Info f, int r, MPI_Comm *n),
        (c, i, s, v, o, d, w, f, r, n))
