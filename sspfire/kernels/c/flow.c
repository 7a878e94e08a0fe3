/* What comes before and after the solve for a stream function, which holds each member in one piece. */
#include "layout.h"

typedef struct {
  int64_t rows, width, face_packs;
  const link *column;  /* [pack of rows][width]: the entries of the mass matrix, in a block of a state */
  const int32_t *kind; /* [pack of rows]: like ones share their weights */
  const double *weight;
  const link *ends;    /* [pack of faces][first or last]: in psi, where the index -1 stands for zero */
  const int32_t *scattered;
} Tables;

/* out[member][row] = matrix @ state[block][:][lane] */
void right_sides(const Tables *tables, int64_t members, const double *state, int64_t size, double *out) {
  const Tables t = *tables;
  for (int64_t first = 0; first < members; first += LANES, state += size * LANES, out += t.rows * LANES)
    for (int64_t row = 0, i = 0; row < t.rows; row += PACK, i++) {
      const double *weight = t.weight + t.kind[i] * t.width * PACK;
      vec sum = all(0);
      for (int64_t k = 0; k < t.width; k++) sum += shared_pack(weight, k) * follow(state, t.column[i * t.width + k], t.scattered);
      if (PACK > 1 && row + PACK <= t.rows) store(out + row, sum);
      else EACH(k, WIDTH) if (k < (PACK > 1 ? t.rows - row : members - first)) out[row + k * (PACK > 1 ? 1 : t.rows)] = sum[k];
    }
}

INLINE vec at_vertices(const Tables *t, const double *psi, link to, int64_t size, int64_t members) {
  if (PACK > 1 && !RARELY(to < 0)) return load(psi + to);
  vec found = all(0);
  EACH(k, WIDTH) {
    const int64_t vertex = PACK > 1 ? t->scattered[~to + k] : to;
    if (vertex >= 0 && (PACK > 1 || k < members)) found[k] = psi[vertex + (PACK > 1 ? 0 : k * size)];
  }
  return found;
}

/* out[block][face][lane] = the difference of psi[member] along each face */
void differences(const Tables *tables, int64_t members, const double *psi, int64_t size, double *out) {
  const Tables t = *tables;
  for (int64_t left = members; left > 0; left -= LANES, psi += size * LANES, out += t.face_packs * WIDTH)
    for (int64_t i = 0; i < t.face_packs; i++)
      set_pack(out, i, at_vertices(&t, psi, t.ends[2 * i + 1], size, left) - at_vertices(&t, psi, t.ends[2 * i], size, left));
}

/* out[layer][:] = matrix @ in[layer][:], between layers and vertical modes */
void mix(int64_t layers, int64_t size, const double *matrix, const double *in, double *out) {
  for (int64_t row = 0; row < layers; row++, matrix += layers, out += size) {
    int64_t k = 0;
    for (; k + WIDTH <= size; k += WIDTH) {
      vec sum = matrix[0] * load(in + k);
      for (int64_t j = 1; j < layers; j++) sum += matrix[j] * load(in + j * size + k);
      store(out + k, sum);
    }
    for (; k < size; k++) {
      out[k] = matrix[0] * in[k];
      for (int64_t j = 1; j < layers; j++) out[k] += matrix[j] * in[j * size + k];
    }
  }
}
