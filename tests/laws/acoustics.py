"""A system that the package does not have, to show what adding one takes."""

import numpy as np

from sspfire.systems.system import ConservationSystem, Variable


class Acoustics(ConservationSystem):
    """dp + div(p dX) + c div(u) dt = 0 and du + div(u dX) + c grad(p) dt = 0, where dX is the flow with its noise."""

    variables = Variable("p"), Variable("u"), Variable("v")

    def __init__(self, c):
        self.c = c

    def face_data(self, normals):
        return self.c * normals

    def face_flux(self, face, q):
        (p, u, v), (x, y) = q, face.data
        return face.H(p, 0) + x * u + y * v, face.H(u, 0) + x * p, face.H(v, 0) + y * p

    def fastest_wave(self, face, left, right):
        return np.abs(face.H(left[0], 1)) + np.hypot(*face.data)

    def wave_speeds(self, data, of_flow):
        return of_flow[0] - np.hypot(*data), of_flow[1] + np.hypot(*data)
