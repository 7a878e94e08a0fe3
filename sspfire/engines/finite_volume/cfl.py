"""The two ways in which a step learns its CFL numbers, which are scaled so that a stage is proved safe up to 1."""

import numpy as np

from ...aliases import Array
from ...bounds import CFL_ROUNDING, INFINITE_SLOPE, MANY_SUBSTEPS, MOST_PROVED_SUBSTEPS, TooManySubsteps
from ...kernels.local import LOCAL_METHOD
from ...kernels.local_balance import USUAL_LEVEL
from ...parallel import gather
from .step import CflRule, FiniteVolumeStep, Measured

PROVED = 0.99  # as a fraction of a measured limit. The rest keeps rounding from taking more than a cell holds.
_CHOSEN = 0.9  # Substeps use at most this share of the limit, so that the flow may speed up within a step.
_ROOM = 0.9  # The rounds leave room for the fastest cell to speed up, since it would then need twice the substeps.
_TURN = 0.25  # the radians through which an oscillation, such as that of the Coriolis force, may turn in a stage


class PredictedCfl(CflRule):
    """The rule for a conservation system, whose speeds are bounded before a stage from the flow and the range of q."""

    breach = "left the range of its neighbours by {:.3g}"
    is_measured = False

    def first(self, step: FiniteVolumeStep) -> Array:
        batch = step.batch
        found = []
        for drift, noise in step.program.sizes:
            step.prepare(batch.state, drift * batch.dt, batch.t)
            found.append(self._greatest(step, batch.state, drift * batch.dt, noise, batch.t))
        return np.max(found, axis=0)

    def before_stage(self, step: FiniteVolumeStep, state: Array, dt: float, noise: float, t: float) -> None:
        if step.batch.checks_cfl:
            cfl = self._greatest(step, state, dt, noise, t)
            first, greatest = step.cfl
            step.cfl[:] = np.where((first == 0) & (cfl > 1), cfl, first), np.fmax(greatest, cfl)

    def after_stages(self, step: FiniteVolumeStep) -> None:
        """Do nothing, since all was known beforehand."""

    def _greatest(self, step: FiniteVolumeStep, state: Array, dt: float, noise: float, t: float) -> Array:
        """Return each member's CFL number over all ranks, or raise if no reasonable count of substeps will do."""
        cells, tableaux = step.scheme.cells, step.context.tableaux
        mine = step.predict_cfl(state, dt, noise, tableaux, by_cell=False).max(axis=0, initial=0)
        cfl = gather(cells.comm, mine).max(axis=0) * (1 - CFL_ROUNDING)
        if dt and (waves := step.forcing.own.waves):
            per_frequency = dt * step.batch.fraction / step.context.margins.turn
            harmless = np.fmax(cfl, 1) / per_frequency
            frequencies = waves.frequencies(state, step.bounds.proved, step.batch.parameters, harmless)
            cfl = np.fmax(cfl, frequencies * per_frequency)
        needed = np.where(step.cfl[0] == 0, cfl / step.batch.fraction, 0)  # After a failed stage it means nothing.
        if len(many := np.flatnonzero(needed >= MANY_SUBSTEPS)):
            step.explain(many, t, cfl[many], state)
        if (needed > MOST_PROVED_SUBSTEPS).any():
            found = step.predict_cfl(state, dt, noise, tableaux, by_cell=True)[:, np.nanargmax(needed)]
            worst = (found.max(), cells.place(int(found.argmax()))) if len(found) else (0, "")
            cure = "Shorten dt, or coarsen the mesh there."
            place, most = max(cells.comm.allgather(worst))[::-1]
            cause = f"the cell at {place}"
            if most < cfl[np.nanargmax(needed)] / 2:
                cause, cure = "the flow's internal or Rossby waves", "Shorten dt."
            if np.nanmax(needed) > INFINITE_SLOPE:
                cure = "The flux or the source has an infinite slope in q: smooth it, or leave out substeps."
            raise TooManySubsteps(
                f"At {step.forcing.timeline.named(t)}, a step of {step.batch.dt:g} needs {np.nanmax(needed):.3g} "
                f"substeps for {cause}, and the limit is {MOST_PROVED_SUBSTEPS}. {cure}"
            )
        return cfl


class MeasuredCfl(CflRule):
    """The rule for a system whose waves speed up within a step in a way that no bound foresees.

    Each stage measures its own speeds, and a step whose stage was too long is taken again.
    """

    breach = "had a CFL number of {:.3g}, where the limit is 1,"
    is_measured = True

    def first(self, step: FiniteVolumeStep) -> Array:
        batch = step.batch
        assert batch.data
        needed = np.zeros(len(batch.dS))
        for drift, noise in [(1.0, 1.0)] if batch.in_rounds else step.program.sizes:
            cfl, found = measure_at_start(step, drift, noise)
            turns = drift * batch.dt * batch.data.frequency[batch.indices] / _TURN
            needed = np.fmax(needed, np.fmax(cfl / chosen_margin(step), turns))
            if len(many := np.flatnonzero(needed >= MANY_SUBSTEPS)):
                step.explain(many, batch.t, needed[many])
            if needed.max() > MOST_PROVED_SUBSTEPS:
                raise _too_many(step, int(needed.argmax()), needed.max(), found)
        # In rounds, the slowest cells take one substep each, which must still follow an oscillation.
        return np.fmax(needed / (_ROOM * 2**USUAL_LEVEL), turns) if batch.in_rounds else needed

    def before_stage(self, step: FiniteVolumeStep, state: Array, dt: float, noise: float, t: float) -> None:
        """Do nothing, since nothing is known beforehand."""

    def after_stages(self, step: FiniteVolumeStep) -> None:
        measured = step.take_measured()
        by_stage = _over_ranks(step, measured)
        step.limited += measured.limited.sum(axis=0)
        if step.batch.checks_cfl:
            np.fmax(step.cfl[1], np.fmax.reduce(by_stage) / chosen_margin(step), out=step.cfl[1])
        limit = PROVED if step.batch.checks_cfl else 1
        for number, member in np.argwhere(by_stage > limit).tolist():
            note = self._ask_for_substeps if step.batch.checks_cfl else self._note_breach
            note(step, member, by_stage[number, member], Measured(*(each[number] for each in measured)))

    def _ask_for_substeps(self, step: FiniteVolumeStep, member: int, cfl: float, found: Measured) -> None:
        """Note that a member needs more substeps.

        Only a member's first stage that fails says how many substeps it needs, and a long one may overstate that.
        """
        if step.cfl[0, member]:
            return
        step.cfl[0, member] = excess = min(cfl / chosen_margin(step), INFINITE_SLOPE)
        count = 1 / _fraction(step, member)
        if count >= MANY_SUBSTEPS and count * excess > MOST_PROVED_SUBSTEPS:
            raise _too_many(step, member, count * excess, found)

    def _note_breach(self, step: FiniteVolumeStep, member: int, cfl: float, found: Measured) -> None:
        """Note a stage beyond the limit as a violation, on the rank that has the fastest face."""
        is_here, _ = fastest_place(step, found, member)
        if is_here and not step.bounds.breach[member]:
            cell = step.scheme.faces.cells_beside[:, int(found.face[member])].min()
            step.bounds.breach[member] = cfl
            step.bounds.breach_dof[member] = step.scheme.storage.dofs[0, 0, cell]


def chosen_margin(step: FiniteVolumeStep) -> float:
    """Return the part of a measured limit that substeps use. A ripple from cell to cell dies as diffusion's does."""
    margins = step.context.margins_of(LOCAL_METHOD) if step.batch.in_rounds else step.context.margins
    return min(margins.transport, margins.diffusion, _CHOSEN)


def measure_at_start(step: FiniteVolumeStep, drift: float, noise: float) -> tuple[Array, Measured]:
    """Return each member's CFL number over all ranks for a stage at the step's start, and this rank's findings."""
    batch = step.batch
    step.prepare(batch.state, drift * batch.dt, batch.t)
    step.measure_cfl(batch.state, drift * batch.dt, noise)
    found = Measured(*(each[0] for each in step.take_measured()))
    return _over_ranks(step, found), found


def fastest_place(step: FiniteVolumeStep, found: Measured, member: int) -> tuple[bool, Array]:
    """Return whether this rank has a member's fastest face, and that face's coordinates. Collective."""
    cells, faces = step.scheme.cells, step.scheme.faces
    mine = [-1.0, *np.zeros(len(cells.points))]
    if faces.count:
        cell, local = faces.cell_and_face(int(found.face[member]))
        mine = [found.cfl[member], *cells.points[:, cells.reference.face_corners[:, local], cell].mean(axis=1)]
    ranks = gather(cells.comm, mine)
    fastest = ranks[:, 0].argmax()
    return fastest == cells.comm.rank, ranks[fastest, 1:]


def _over_ranks(step: FiniteVolumeStep, found: Measured) -> Array:
    return gather(step.scheme.cells.comm, [found.cfl, found.share]).max(axis=0).sum(axis=0)


def _fraction(step: FiniteVolumeStep, member: int) -> float:
    return float(np.broadcast_to(step.batch.fraction, len(step.batch.dS))[member])


def _too_many(step: FiniteVolumeStep, member: int, needed: float, found: Measured) -> TooManySubsteps:
    batch, forcing = step.batch, step.forcing
    assert batch.indices is not None
    by_waves = gather(step.scheme.cells.comm, found.cfl[member]).max() / _fraction(step, member)
    place = ", ".join(f"{x:.6g}" for x in fastest_place(step, found, member)[1])
    cause = f"for the flow at ({place}). {step.scheme.system.if_waves_are_fast}"
    if by_waves < needed / 4:
        cause = f"for {step.scheme.system.if_terms_are_stiff}"
    number = forcing.request.first_member + batch.indices[member]
    count = f"{needed:.3g}" if needed < INFINITE_SLOPE else "endless"
    return TooManySubsteps(
        f"At {forcing.timeline.named(batch.t)}, member {number} needs {count} substeps in a step of {batch.dt:g}, "
        f"where the limit is {MOST_PROVED_SUBSTEPS}, {cause}"
    )
