/* Gauss's elimination on many tridiagonal systems at once, each a column of values[row][column]. */
#include "simd.h"

/* row = (row + factor * other) * scale, where `scale` may be null. */
INLINE void eliminate(int64_t columns, double *row, const double *factor, const double *other, const double *scale) {
  int64_t k = 0;
  for (; k + WIDTH <= columns; k += WIDTH)
    store(row + k, (load(row + k) + load(factor + k) * load(other + k)) * (scale ? load(scale + k) : all(1)));
  for (; k < columns; k++) row[k] = (row[k] + factor[k] * other[k]) * (scale ? scale[k] : 1);
}

/* row += coupling * inverse_pivot * other. A table of those products would take longer to load than to find. */
INLINE void substitute(int64_t columns, double *row, const double *coupling, const double *inverse_pivot, const double *other) {
  int64_t k = 0;
  for (; k + WIDTH <= columns; k += WIDTH) store(row + k, load(row + k) + load(coupling + k) * load(inverse_pivot + k) * load(other + k));
  for (; k < columns; k++) row[k] += coupling[k] * inverse_pivot[k] * other[k];
}

/* With a `response`, one more row follows, which closes each column to a ring. kernels/algebra.py makes the tables. */
void sweep(int64_t rows, int64_t columns, double *values, const double *coupling, const double *inverse_pivot, const double *response) {
  unsigned mode = flush_subnormals();
#define ROW(table, j) (table + (j) * columns)
  for (int64_t k = 0; k < columns; k++) values[k] *= inverse_pivot[k];
  for (int64_t j = 1; j < rows; j++) eliminate(columns, ROW(values, j), coupling, ROW(values, j - 1), ROW(inverse_pivot, j));
  for (int64_t j = rows - 1; j--;) substitute(columns, ROW(values, j), coupling, ROW(inverse_pivot, j), ROW(values, j + 1));
  if (response) {
    eliminate(columns, ROW(values, rows), coupling, values, 0);
    eliminate(columns, ROW(values, rows), coupling, ROW(values, rows - 1), ROW(inverse_pivot, rows));
    for (int64_t j = 0; j < rows; j++) eliminate(columns, ROW(values, j), ROW(response, j), ROW(values, rows), 0);
  }
  restore_subnormals(mode);
}
