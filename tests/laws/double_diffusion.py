"""A fifth vortical model, written from the architecture page."""

import firedrake as fd

from sspfire.equations.vortical.base import Model, VorticalFlow, mesh_of
from sspfire.systems.system import Coupling


class DoubleDiffusion(VorticalFlow):
    """Boussinesq flow whose buoyancy is a temperature less a salinity."""

    def __init__(self, q, noise=(), **options):
        _, y = fd.SpatialCoordinate(mesh_of(q))
        model = Model(
            parts=["the vorticity", "the temperature", "the salinity"],
            couplings={Coupling(target=0, origin=1): ("Heat", -y), Coupling(target=0, origin=2): ("Salt", y)},
            why_unbounded={0: "heat and salt make vorticity"},
            settings={"model": "DoubleDiffusion"},
        )
        super().__init__(q, noise, model, **options)
