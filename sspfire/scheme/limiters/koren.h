INLINE vec line_phi(vec r) { return clamp(least(2 * r, (r + 2) * (1.0 / 3)), all(0), all(2)); }

#include "line.h"
