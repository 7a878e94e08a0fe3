"""Names for the types of libraries that have no stubs, and for arrays."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Index: TypeAlias = Any  # whatever NumPy takes between brackets
Numbers: TypeAlias = Any  # a number or an array
Json: TypeAlias = Any  # numbers and text, in lists and dicts

Expr: TypeAlias = Any  # a UFL expression, or a number where UFL takes one
Form: TypeAlias = Any
Constant: TypeAlias = Any
Function: TypeAlias = Any
Space: TypeAlias = Any
Element: TypeAlias = Any
Mesh: TypeAlias = Any
Ensemble: TypeAlias = Any  # Firedrake's, which divides ranks into groups

Comm: TypeAlias = Any  # an MPI communicator, or parallel.ONE_RANK
Request: TypeAlias = Any  # MPI's, for a call that does not block
Petsc: TypeAlias = Any  # a vector, matrix, solver or star forest
Sparse: TypeAlias = Any  # SciPy's

Member: TypeAlias = Any  # a Function, or an array for an SDE
BoundaryKey: TypeAlias = int | str  # a tag or a physical name
Options: TypeAlias = dict[str, Any]  # PETSc's
Shape: TypeAlias = Any  # a Shapely geometry
