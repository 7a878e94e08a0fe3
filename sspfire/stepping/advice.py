"""Warnings about a run's accuracy, each given once."""

from ..aliases import Array
from ..bounds import INFINITE_SLOPE, StageCondition
from ..checks import Warnings
from .guard.guard import MOST_SUBSTEPS
from .setup import Setup
from .snapshot import Clock

_STIFF = 4.0  # Beyond about this times the proved limit, explicit methods are unstable.
_UNSTABLE_TURN = 1.0  # the radians through which a wave turns in a stage
_COSTLY_SLIVER = 50  # times narrower than the rest of the mesh
_FIRST_LOOK = 16  # the step at which smearing is first measured, and again at each doubling
_FIRST_DOUBTS = 1, 4, 16  # the steps after which a system's assumptions are tested, such as that it is hyperbolic
_BETWEEN_DOUBTS = 32  # the steps between later tests


class AccuracyWarnings(Warnings):
    """Looks for what makes a run inaccurate, and passes on what its engine has found."""

    def __init__(self, setup: Setup, policy: str) -> None:
        super().__init__(setup.team.speaks)
        self._setup = setup
        self._policy = policy

    def pass_on(self) -> None:
        for kind, message in self._setup.engine.concerns.items():
            self.warn(kind, message)

    def before_step(self, stage: StageCondition, dt: float) -> None:
        """Warn of a sliver or a stiff term. This waits for the first step, since any dt will do for reading safe_dt."""
        self._warn_of_sliver()
        self._warn_of_waves(stage.frequency, dt)
        excess, term = stage.stiffness.worst(dt / (self._setup.tableaux.radii[0] or 1), 0)
        if self._setup.substeps or not _STIFF < excess < INFINITE_SLOPE:  # the guard sees to an infinite slope
            return
        message = f"dt = {dt:g} is too long for {term}, which is stiff: it needs dt <= {dt / excess:.3g}. "
        if excess > (MOST_SUBSTEPS if self._policy == "substep" else _STIFF) and self._policy != "record":
            raise ValueError(message + "Shorten dt, or use a method of larger radius, such as SSP104().")
        self.warn("stiff", message + "Shorten dt for an accurate result.")

    def _warn_of_waves(self, frequency: float, dt: float) -> None:
        turn = frequency * dt / (self._setup.tableaux.radii[0] or 1)
        if turn > _UNSTABLE_TURN and not self._setup.substeps:
            self.warn(
                "waves",
                f"dt = {dt:g} may be too long for the flow's internal or Rossby waves, whose frequency can reach "
                f'{frequency:.3g}, so they may grow falsely. Add substeps="auto", or shorten dt to {dt / turn:.3g}.',
            )

    def _warn_of_sliver(self) -> None:
        """Warn before the step, which may take so long that the user never sees a report."""
        setup = self._setup
        is_local = setup.substeps == "local" and not setup.engine.why_not_local
        sliver = setup.engine.sliver
        if sliver and sliver.ratio >= _COSTLY_SLIVER and (setup.substeps or setup.has_safe_dt) and not is_local:
            self.warn("sliver", f"The run may be very slow: {sliver}. Mend the mesh there.")

    def steps_to_next_look(self, clock: Clock) -> int:
        return max(2 ** clock.step.bit_length(), _FIRST_LOOK) - clock.step

    def after_step(self, clock: Clock, state: Array, parameters: Array) -> None:
        """Warn of smearing or of fading eddies in the state's first member, and of states that have no meaning."""
        engine, team, first = self._setup.engine, self._setup.team, parameters[:, 0]
        is_due = clock.step >= _FIRST_LOOK and clock.step.bit_count() == 1
        if self._setup.noise and self._setup.noise.correlation_time > clock.dt:
            is_due = False  # Noise that steps resolve is upwinded as a drift is, so shorter steps add no smearing.
        if is_due and "smearing" not in self.given and (concern := engine.smearing(state, first, clock.dt)):
            self.warn("smearing", concern)
        if "fading" not in self.given and (concern := engine.fading(state, first)):
            self.warn("fading", concern)
        if engine.has_doubts and (clock.step in _FIRST_DOUBTS or clock.step % _BETWEEN_DOUBTS == 0):
            for doubt in filter(None, team.across.allgather(engine.doubt(state, parameters))):
                self.warn("doubt", doubt)
        self.pass_on()
