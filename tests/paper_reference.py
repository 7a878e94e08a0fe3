"""The paper's examples on a periodic grid in plain NumPy, without sspfire or Firedrake.

Run it to print `PAPER_VALUES` in problems.py. Arrays are [x, y], and a face or a vertex has the index of the cell that
lies east or north of it.
"""

import numpy as np

CELLS, STEPS = 32, 15
AREA = 1 / CELLS**2
VERTICES = np.indices((CELLS, CELLS)) / CELLS
CENTRES = VERTICES + 0.5 / CELLS
AXES = 0, 1


def previous(values, axis):
    return np.roll(values, 1, axis)


def following(values, axis):
    return np.roll(values, -1, axis)


def square(x, y):
    return 1.0 * (np.maximum(abs(x - 0.35), abs(y - 0.35)) < 0.25)


def three_bodies(x, y):
    cylinder, cone, hump = (np.hypot(x - a, y - b) / 0.15 for a, b in [(0.5, 0.75), (0.5, 0.25), (0.25, 0.5)])
    slot = (x > 0.475) & (x <= 0.525) & (y < 0.85)
    return ((cylinder < 1) & ~slot) + np.maximum(1 - cone, 0) + (1 + np.cos(np.pi * np.minimum(hump, 1))) / 2


def neighbourhood_traces(q):
    """Return for each axis the values at each cell's lower and upper face."""
    near = [q, *(shift(q, axis) for shift in (previous, following) for axis in AXES)]
    low, high = np.min(near, axis=0), np.max(near, axis=0)
    offsets = [(following(q, axis) - previous(q, axis)) / 4 for axis in AXES]
    factor = np.ones_like(q)
    for axis in AXES:
        for shift, offset in ((previous, -offsets[axis]), (following, offsets[axis])):
            end = np.where(offset > 0, np.maximum(high, shift(high, axis)), np.minimum(low, shift(low, axis)))
            factor = np.minimum(factor, np.divide(end - q, offset, out=np.ones_like(q), where=offset != 0))
    return [(q - factor * offset, q + factor * offset) for offset in offsets]


def differentiable_traces(q):
    def trace(behind, ahead):
        r = np.divide(behind, ahead, out=np.zeros_like(q), where=ahead != 0).clip(-100, 100)
        pieces = np.tanh(r) * np.exp(r), -8 * r**3 + 16 * r**2 / 3 + r, (r + 2) / 3
        return q + np.select([r <= 0, r <= 0.5, r <= 3], pieces, np.tanh(r - 3) / 3 + 5 / 3) * ahead / 2

    jumps = [(q - previous(q, axis), following(q, axis) - q) for axis in AXES]
    return [(trace(-upper, -lower), trace(lower, upper)) for lower, upper in jumps]


def swept_by(psi):
    """Return the areas that the curl of a stream function at the vertices sweeps through the faces of each axis."""
    return following(psi, 1) - psi, psi - following(psi, 0)


def upwind(psi):
    swept = swept_by(psi)
    return lambda left, right, axis: swept[axis] * np.where(swept[axis] > 0, left, right)


def euler_stage(q, flux, traces=neighbourhood_traces):
    fluxes = [flux(previous(upper, axis), lower, axis) for axis, (lower, upper) in enumerate(traces(q))]
    return q - sum(following(each, axis) - each for axis, each in enumerate(fluxes)) / AREA


def repeated(stage, q, count):
    for _ in range(count):
        q = stage(q)
    return q


def heun(stage):
    return lambda q: (q + stage(stage(q))) / 2


def step_1a(q, dt, dS):
    def lax_friedrichs(left, right, axis):
        moved = [dt * u**2 / 2 + dS * u / 32 for u in (left, right)]
        fastest = np.maximum(*(abs(dt * u + dS / 32) for u in (left, right)))
        return (sum(moved) - fastest * (right - left)) / 2 / CELLS

    return heun(lambda q: euler_stage(q, lax_friedrichs))(q)


def step_1c(q, dt, dS):
    x, y = VERTICES
    psi = -dt * np.pi * ((x - 0.5) ** 2 + (y - 0.5) ** 2) + dS * np.pi / 5 * x * (x - 1) * y * (y - 1)

    def five_stages(q):
        return repeated(lambda q: euler_stage(q, upwind(psi / 6)), q, 5)

    first = five_stages(q)
    return (q + 9 * first + 15 * five_stages((3 * q + 2 * first) / 5)) / 25


def step_1d(q, dt, dS):
    x, y = VERTICES
    noise = sum(1e-4 * np.sin(2 * p * np.pi * x) * np.sin(2 * p * np.pi * y) for p in range(1, 8))
    a, b = np.cos(2 * np.pi * VERTICES)
    stiffness = 2 / 3 * (4 - a - b - 2 * a * b)  # the symbol of bilinear elements
    stiffness[0, 0] = np.inf

    def stage(q):
        pairs = q + previous(q, 0)
        psi = np.fft.ifft2(np.fft.fft2((pairs + previous(pairs, 1)) * AREA / 4) / stiffness).real
        return euler_stage(q, upwind(dt * psi + dS * noise), differentiable_traces)

    return (q + 2 * stage((3 * q + stage(stage(q))) / 4)) / 3


def step_1e(q, dt, dS):
    x, y = VERTICES
    psi = dS * np.sin(8 * np.pi * x) * np.sin(8 * np.pi * y) / 32

    def godunov(left, right, axis):
        return dt / 2 * np.maximum(np.maximum(left, 0) ** 2, np.minimum(right, 0) ** 2) / 2 / CELLS

    half_drift = heun(lambda q: euler_stage(q, godunov))
    return half_drift(repeated(heun(lambda q: euler_stage(q, upwind(psi / 4))), half_drift(q), 4))


EXAMPLES = {
    "1a": (square, step_1a, 1 / 256),
    "1c": (three_bodies, step_1c, 1 / 128),
    "1d": (three_bodies, step_1d, 1 / 32),
    "1e": (three_bodies, step_1e, 1 / 384),
}


def moments(name):
    """Return the means of q^2 and of x q, after steps whose increments are +sqrt(dt) and -sqrt(dt) in turn."""
    initial, step, dt = EXAMPLES[name]
    q = initial(*CENTRES)
    for number in range(STEPS):
        q = step(q, dt, (-1) ** number * np.sqrt(dt))
    return np.mean(q**2), np.mean(CENTRES[0] * q)


if __name__ == "__main__":
    for name in EXAMPLES:
        print('"{}": ({:.13f}, {:.13f}),'.format(name, *moments(name)))
