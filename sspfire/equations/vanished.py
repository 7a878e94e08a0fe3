"""Warn of a term that UFL has simplified to zero, as it does at once with any derivative of a DG0 function."""

from collections.abc import Mapping

from ufl import classes

from ..aliases import Mesh
from ..checks import warn_user
from ..parallel import is_first_rank


def warn_of_vanished_terms(mesh: Mesh, **terms: object) -> None:
    """Warn once if any term, or an entry of a list or a dict of them, is UFL's zero and not the number 0."""
    vanished = [name for key, given in terms.items() for name in _vanished(key, given)]
    if vanished and is_first_rank(mesh.comm):
        warn_user(
            f"{vanished[0]} is identically zero. If it holds a derivative of a DG0 function, UFL has dropped that. "
            "Interpolate such a field into CG1 before you take its gradient, and for derivatives of q use diffusion= "
            "or a WeakForm. If you mean zero, leave the term out."
        )


def _vanished(name: str, given: object) -> list[str]:
    if isinstance(given, classes.Zero):
        return [name]
    if isinstance(given, Mapping):
        return [found for key, each in given.items() for found in _vanished(f"{name}[{key!r}]", each)]
    return _vanished(name, dict(enumerate(given))) if isinstance(given, list | tuple) else []
