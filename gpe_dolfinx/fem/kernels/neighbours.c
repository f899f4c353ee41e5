/* The cells of each patch, for adapt/patches.py. A cell's `order` is the row of `vertex_orders`
 * that lists the vertices which it shares with the patch's centre first. */
#include "lanes.h"

enum { SIDES = DIM + 1 };

#if DIM < 3

/* The patches of cells `start` on: each cell, and then its neighbours across its sides. A slot is
 * a cell's side, and also the vertex opposite; `across` gives the slot that it meets, or itself.
 * A patch's code has a bit for each neighbour, and then one for each pair that shares an apex. */
void facet_patches(int64_t start, int64_t count, const int32_t *across, const int64_t *vertices,
                   int32_t (*cells)[1 + SIDES], uint8_t (*orders)[1 + SIDES], uint8_t *codes) {
  static const uint8_t by_apex_and_flip[3][2] = {{3, 5}, {1, 4}, {0, 2}};
  FOR(k, count) {
    const int centre = cells[k][0] = start + k, *slots = across + SIDES * centre;
    int code = orders[k][0] = 0, bit = SIDES;
    FOR(side, SIDES) {
      const int neighbour = cells[k][1 + side] = slots[side] / SIDES, apex = slots[side] % SIDES;
      const int flipped = vertices[SIDES * neighbour + !apex] != vertices[SIDES * centre + !side];
      orders[k][1 + side] = DIM == 1 ? 1 - apex : by_apex_and_flip[apex][flipped];
      code |= (slots[side] != SIDES * centre + side) << side;
    }
    FOR(a, SIDES) for (int b = a + 1; b < SIDES; b++)
      code |= (vertices[slots[a]] == vertices[slots[b]]) << bit++;
    codes[k] = code;
  }
}

/* `first` has room for a slot of each facet, and is all -1. */
void pair_slots(int64_t slots, const int32_t *facets, int32_t *first, int32_t *across) {
  FOR(slot, slots) {
    across[slot] = slot;
    if (facets[slot] < 0) continue;
    const int32_t other = first[facets[slot]];
    if (other < 0) first[facets[slot]] = slot;
    else across[slot] = other, across[other] = slot;
  }
}

#else

/* Order the cells around each edge so that one follows the other, from an open end if there is
 * one. A slot is 6 * cell + edge, and `edge_first` lists an edge's ends and then the other two
 * vertices, which lie on the star's rim. Each of those is labelled by where it first appears. */
void walk_stars(int64_t count, int64_t size, const int64_t slots[][size],
                const int64_t (*vertices)[4], const int64_t edge_first[6][4],
                const uint8_t order_of[4][4][4], int32_t cells[][size], uint8_t orders[][size],
                int32_t labels[][2 * size]) {
  FOR(star, count) {
    int64_t rim[2 * size], path[2 * size];
    uint8_t visited[size];
    FOR(e, 2 * size) rim[e] = vertices[slots[star][e / 2] / 6][edge_first[slots[star][e / 2] % 6][2 + e % 2]];
    FOR(k, size) visited[k] = 0;
    FOR(k, size) {
      int entry = -1;
      FOR(e, 2 * size) {
        if (visited[e / 2]) continue;
        int copies = 0;
        if (!k) FOR(other, 2 * size) copies += rim[other] == rim[e];
        const int is_wanted = k ? rim[e] == path[2 * k - 1] : copies == 1;
        if (entry < 0 || is_wanted) entry = e;
        if (is_wanted) break;
      }
      const int64_t cell = slots[star][entry / 2] / 6, *order = edge_first[slots[star][entry / 2] % 6];
      const int reversed = vertices[cell][order[0]] > vertices[cell][order[1]];
      visited[entry / 2] = 1, path[2 * k] = rim[entry], path[2 * k + 1] = rim[entry ^ 1];
      cells[star][k] = cell;
      orders[star][k] = order_of[order[reversed]][order[!reversed]][order[2 + entry % 2]];
    }
    FOR(e, 2 * size) {
      int first = 0;
      while (path[first] != path[e]) first++;
      labels[star][e] = 2 + first;
    }
  }
}

#endif
