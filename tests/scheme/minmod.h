INLINE vec line_phi(vec r) { return clamp(r, all(0), all(1)); }

#include "line.h"
