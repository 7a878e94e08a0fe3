/* Either scheme gives prepare(), advance() and limit_tile(). */
#include "stage.h"
#if COMPONENTS == 1
#include "fv2.h"
#else
#include "dg1.h"
#endif
