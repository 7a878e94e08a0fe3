"""The parameters that a filter estimates, on a scale where any value is allowed."""

from collections.abc import Iterable

import numpy as np

from ..aliases import Array, Constant, Json
from ..stepping.run import Run

_LARGEST_LOGARITHM = 700


class Learning:
    """One whose first values had one sign keeps it. Its logarithm is learnt, or if some were 0, it stops there."""

    def __init__(self, run: Run, learn: Iterable[Constant] | Constant) -> None:
        self._run = run
        known = {id(constant): row for row, constant in enumerate(run.setup.constants)}
        is_listed = isinstance(learn, Iterable) and not isinstance(learn, str) and not hasattr(learn, "ufl_shape")
        self._first = run.parameters
        self._index = 0
        self.rows: list[int] = []
        for constant in learn if is_listed else [learn]:
            if (row := known.get(id(constant))) is None:
                raise ValueError(
                    f"learn names {constant!r}, which is not among the stepper's parameters. Give that very Constant "
                    "a value for each member, as in parameters={rate: [0.8, 1.3, ...]}."
                )
            if not np.ptp(run.parameters[row]):
                raise ValueError(
                    f"learn names a parameter that is {run.parameters[row, 0]:g} in every member, so nothing can "
                    "be learnt. Give the members values that are as far apart as you are unsure."
                )
            self.rows += [row] * (row not in self.rows)

    def notes(self) -> Json:
        """Return what an analysis records of the parameters before it changes them."""
        if not self.rows:
            return {}
        self._first = self._run.parameters
        notes = {"is_learnt": [row in self.rows for row in range(len(self._run.parameters))]}
        return notes if self._index_of_prior() is not None else notes | {"prior": self._prior.tolist()}

    def values(self, parameters: Array | None = None) -> Array:
        """Return the learnt parameters as [learnt, member]. Those that keep their sign are given as logarithms."""
        given = (self._run.parameters if parameters is None else parameters)[self.rows]
        sign, is_logarithm = self._scales
        return np.log(np.maximum(sign * given, np.finfo(float).tiny), out=given.copy(), where=is_logarithm)

    def parameters(self, values: Array, others: Array | None = None) -> Array:
        """Return all parameters, with `values` for the learnt ones. The rest are the run's, or else `others`."""
        sign, is_logarithm = self._scales
        parameters = (self._run.parameters if others is None else others).copy()
        sizes = np.where(is_logarithm, np.exp(np.clip(values, -_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)), sign * values)
        parameters[self.rows] = np.where(sign, sign * np.maximum(sizes, 0), values)
        return parameters

    @property
    def _prior(self) -> Array:
        """The parameters before the first analysis. They are read from the record, so that a restart agrees."""
        index = self._index_of_prior()
        return self._first if index is None else np.array(self._run.analyses[index]["prior"])

    def _index_of_prior(self) -> int | None:
        """Return the index of the analysis that holds the prior. It is remembered, since a run may have thousands."""
        analyses = self._run.analyses if self.rows else ()
        if not (self._index < len(analyses) and "prior" in analyses[self._index]):
            self._index = next((k for k, each in enumerate(analyses) if "prior" in each), len(analyses))
        return self._index if self._index < len(analyses) else None

    @property
    def _scales(self) -> tuple[Array, Array]:
        prior = self._prior[self.rows]
        low, high = np.sign(np.sort(prior)[:, [0, -1]].T[..., None])
        return np.sign(low + high), low == high
