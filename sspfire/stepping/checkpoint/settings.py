"""What a checkpoint records of its run, and how another run is matched with that."""

import json
import math
import re
from collections.abc import Iterable
from itertools import product

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...aliases import Array, Json
from ...mesh.functions import FunctionUnknown
from ..run import Run

_MAY_CHANGE = ("dt", "method", "increments", "equation", "mesh")
_SAME = 1e-9  # as a fraction of the largest sample


def settings(run: Run, step: int) -> Json:
    """Return all that a checkpoint records in order to recognise its run."""
    described, samples = run.setup.engine.fingerprint()
    if len(run.parameters):
        described["number of parameters"] = len(run.parameters)
    if (start := run.engine.calendar.start) is not None:
        described["start"] = str(start)
    return {
        "mesh": run.unknown.mesh_description if isinstance(run.unknown, FunctionUnknown) else "none",
        "space": described.pop("space"),
        "members": run.team.count,
        "dt": run.clock.dt,
        "method": repr(run.setup.method),
        "substeps": run.setup.substeps,
        "tableaux": [part.tolist() for part in run.setup.tableaux.parts],
        "increments": run.setup.noise.identity(step) if run.setup.noise else "none",
        "equation": {"number of noise modes": run.setup.engine.modes, **described},
        # A script that changes its data during the run may restart from either state of them.
        "samples": [{name: values.tolist() for name, values in s.items()} for s in (run.first_samples, samples)],
    }


def check_same_run(saved: Json, run: Run, step: int, changed: Iterable[str], path: str) -> bool:
    """Refuse a checkpoint of another run. Return whether it differs in anything that `changed` allows."""
    allowed = {changed} if isinstance(changed, str) else set(changed)
    if not allowed <= set(_MAY_CHANGE):
        raise ValueError(f"changed may name {', '.join(map(repr, _MAY_CHANGE))}, but it names {sorted(allowed)}.")
    allowed |= {"equation"} if "mesh" in allowed else set()  # Its samples depend on the mesh.
    here = settings(run, step)
    names = (name for name in ("mesh", "space", "members", "dt", "increments") if saved[name] != here[name])
    differences = {name: f"{name}: {saved[name]} in the checkpoint, {here[name]} here" for name in names}
    if not _close(saved["tableaux"], here["tableaux"]):
        differences["method"] = f"method: {saved['method']} in the checkpoint, {here['method']} here"
    elif (theirs := saved.get("substeps")) != here["substeps"]:
        differences["method"] = f"method: substeps={theirs!r} in the checkpoint, {here['substeps']!r} here"
    # For SALTEuler, dt="safe" differs so much between numbers of ranks.
    if math.isclose(saved["dt"], here["dt"], rel_tol=1e-12):
        differences.pop("dt", None)
    if difference := _equation_difference(saved, here, compare_samples=not {"mesh", "space"} & set(differences)):
        differences["equation"] = f"equation: {difference}"
    if run.setup.has_safe_dt and set(differences) == {"dt"} and here["dt"] < saved["dt"]:  # margins have grown
        allowed.add("dt")
    if refused := sorted(set(differences) - allowed):
        cure = "Restore it with the script that wrote it"
        cure += f", or pass changed={refused} if that is meant" * (set(refused) <= set(_MAY_CHANGE))
        lines = "".join(f"\n  {differences[name]}" for name in refused)
        raise ValueError(f"The checkpoint {path} belongs to another run. It differs in{lines}\n{cure}.")
    return bool(differences)


def _equation_difference(saved: Json, here: Json, compare_samples: bool) -> str | None:
    saved, here = _without_automatic_names(saved), _without_automatic_names(here)
    names = {*saved["equation"], *here["equation"]} - ({"start"} - {*saved["equation"]})  # a run may be dated later
    for name in (each for each in saved["equation"] | here["equation"] if each in names):
        if (value := saved["equation"].get(name)) != here["equation"].get(name):
            return f"the {name} is {value!r} in the checkpoint, and {here['equation'].get(name)!r} here"
    pairs = product(saved["samples"], here["samples"])
    mismatches = [[key for key in sorted(a | b) if not _agree(a.get(key, []), b.get(key, []))] for a, b in pairs]
    return f"{', '.join(mismatches[0])} has other values here" if compare_samples and all(mismatches) else None


def _without_automatic_names(described: Json) -> Json:
    """Return a copy without the numbers in names such as function_12, which count all Functions made before."""
    return json.loads(re.sub(r"\bfunction_\d+", "function", json.dumps(described)))


def _agree(saved: list[float], here: list[float]) -> bool:
    """Return whether two samples agree.

    A sample may have gained entries since it was saved, if it has given up the earlier ones.
    """
    return _close(saved, here[: len(saved)] if saved and np.isnan(here[: len(saved)]).all() else here)


def _close(saved: Json, here: Json) -> bool:
    first, second = (np.array(values, dtype=float) for values in (saved, here))
    if first.shape != second.shape:
        return False
    is_known = np.isfinite(first) & np.isfinite(second)
    size = abs(first[np.isfinite(first)]).max(initial=0)
    return bool((abs(first[is_known] - second[is_known]) <= _SAME * size).all())


def saved_rows(run: Run, header: Json) -> Array:
    """Return each Constant's row among the saved parameters.

    It is found by its role in the equation, then by its values, and last by its place.
    """
    given = run.parameters
    priors = (each["prior"] for each in header.get("analyses", ()) if "prior" in each)
    saved = np.array(next(priors, header["parameters"]))
    if len(given) == 1:
        return np.zeros(1, dtype=int)
    # Until it learns them, a filter only copies the values that were given.
    misfit = 1e-4 * np.array([[not np.isin(row, mine).all() for row in saved] for mine in given])
    misfit += 1e-7 * (1 - np.eye(len(given)))
    if roles := header.get("roles"):  # since format 3
        roles, own_roles = _without_automatic_names([roles, run.roles])
        for name in set(roles[0]) & set(own_roles[0]):
            ours, theirs = (_contrasts([role[name] for role in each]) for each in (own_roles, roles))
            if ours.shape == theirs.shape:
                misfit += ((ours[:, None] - theirs) ** 2).sum(axis=2)
    return linear_sum_assignment(misfit)[1]


def _contrasts(samples: list[list[float]]) -> Array:
    """Return how each Constant's mark shows in the samples, as [constant, sample] on a scale of 1."""
    values = np.nan_to_num(np.array(samples), posinf=0, neginf=0)
    contrasts = values - values.mean(axis=0)
    largest = np.abs(contrasts).max(initial=0)
    return contrasts / largest if largest > _SAME * np.abs(values).max(initial=0) else 0 * contrasts
