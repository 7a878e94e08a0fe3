"""Print which of the package's Python files one step enters, for a Transport with data in time and for ShallowWater."""

import sys
from collections import defaultdict
from pathlib import Path
from types import FrameType

import firedrake as fd

import sspfire

PACKAGE = Path(sspfire.__file__).parent


def steppers() -> dict[str, sspfire.StochasticStepper]:
    mesh = fd.UnitSquareMesh(8, 8)
    x, y = fd.SpatialCoordinate(mesh)
    tide = sspfire.Series([0, 100], [0.1, 0.2])
    noise = [fd.as_vector([0.01, 0.0])]
    dye = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(x * y)
    water = sspfire.still_water(mesh, x - 1)
    equations = {
        "Transport": sspfire.Transport(dye, tide * fd.as_vector([1, 0]), noise, inflow=tide),
        "ShallowWater": sspfire.ShallowWater(water, x - 1, noise, manning=0.03, level={1: tide}),
    }
    return {
        name: sspfire.StochasticStepper(equation, sspfire.SSP22(), 0.01, sspfire.Normal(0), members=4, substeps="auto")
        for name, equation in equations.items()
    }


def functions_entered(stepper: sspfire.StochasticStepper) -> dict[str, set[str]]:
    """Take one step, and return the names of the functions that it has called, by file."""
    entered: dict[str, set[str]] = defaultdict(set)

    def note(frame: FrameType, event: str, argument: object) -> None:
        path = Path(frame.f_code.co_filename)
        if event == "call" and path.is_relative_to(PACKAGE):
            entered[str(path.relative_to(PACKAGE))].add(frame.f_code.co_name)

    sys.setprofile(note)
    stepper.advance()
    sys.setprofile(None)
    return entered


if __name__ == "__main__":
    for name, stepper in steppers().items():
        stepper.run(10 * stepper.dt)  # The first steps also prepare tables and look for things to warn of.
        entered = functions_entered(stepper)
        print(f"{name}: {len(entered)} files")
        for file, functions in entered.items():
            print(f"  {file}: {', '.join(sorted(each for each in functions if not each.startswith('<')))}")
