/* What DG0's limiters share. */

/* A cell's mean, its face neighbours', their differences from it, and its row of geometry. */
typedef struct {
  vec mean, other[FACES], ahead[FACES];
  const double *shape;
} Star;

INLINE Star star_of(const Work *w, int i) {
  Star star = {.mean = pack(scratch(w, MEANS), i), .shape = geometry(w, i)};
  EACH(f, FACES) {
    star.other[f] = at(w, scratch(w, MEANS), neighbours(w, i)[f]);
    star.ahead[f] = star.other[f] - star.mean;
  }
  return star;
}

/* The least-squares plane at one point, less the mean. `weights` says where that point's row starts. */
INLINE vec plane(const Star *star, int weights) {
  vec sum = shared_pack(star->shape, weights) * star->ahead[0];
  EACH(g, FACES - 1) sum = mul_add(shared_pack(star->shape, weights + g + 1), star->ahead[g + 1], sum);
  return sum;
}

INLINE void set_offsets(const Work *w, int i, vec factor, const vec offset[FACES]) {
  EACH(f, FACES) set_pack(scratch(w, OFFSETS + f), i, factor * offset[f]);
}

/* LOWS and HIGHS: the range of a cell's mean and its face neighbours'. On a grid, the unlimited offsets too. */
INLINE void find_ranges(const Work *w) {
  FOR_EACH(w, ranged, i) {
    const Star star = star_of(w, i);
    vec low = star.mean, high = star.mean;
    EACH(f, FACES) low = least(low, star.other[f]), high = most(high, star.other[f]);
    EACH(f, 2 * IS_GRID) set_pack(scratch(w, OFFSETS + f), i, (star.ahead[f] - star.ahead[f + 2]) / 4);
    set_pack(scratch(w, LOWS), i, low);
    set_pack(scratch(w, HIGHS), i, high);
  }
}
