"""Conservation laws on the sphere and on other surfaces."""

from itertools import product

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, as_vector, cross, dot, dx, pi
from frames import frames, read_frame
from gmsh_samples import written
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from problems import assert_bounded, field, final_values, l1, projected, stream
from scenarios import by_position
from surfaces import EARTH, SURFACES, crooked_sheet, direction, doughnut, hill, mapped, turned

import sspfire
from sspfire import SSP104, StochasticStepper, Transport, TwoPoint, stream_velocity

START, SPIN, AXES = np.array([1.0, 0, 0]), np.array([0.3, 0.5, 0.81]), 0.1 * np.eye(3)


def at_safe_dt(equation, steps=6, members=2):
    dt = StochasticStepper(equation, SSP104(), 1e-9, TwoPoint(0)).report().safe_dt
    return final_values(equation, dt, steps, SSP104(), TwoPoint(0), members)


def jagged(mesh, degree):
    q = field(mesh, 0.0, degree, variant="equispaced" if degree else None)
    q.dat.data[:] = np.random.default_rng(0).integers(0, 2, q.dat.data.shape)
    return q


def rotation_error(name, level, degree, radius=1):
    mesh, steps = SURFACES[name](level, **({"radius": radius} if radius != 1 else {})), 8 * 2**level
    q, x = projected(mesh, hill(mesh, START), degree), fd.SpatialCoordinate(mesh)
    drift, *noise = (stream_velocity(stream(mesh, dot(Constant(radius * axis), x))) for axis in (SPIN, *AXES))
    stepper = StochasticStepper(Transport(q, drift, noise), SSP104(), pi / 2 / steps, TwoPoint(3))
    stepper.run(pi / 2)
    assert_bounded(stepper.report(), -0.01, 1.1)
    exact = hill(mesh, turned(START, SPIN, AXES, TwoPoint(3), stepper.dt, steps))
    return l1(q - projected(mesh, exact, degree)) / l1(exact)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["icosahedral", "cubed"])
def test_a_stochastic_rotation_converges_at_second_order_at_any_radius(name, degree):
    coarse, fine = (rotation_error(name, level, degree, EARTH) for level in (3, 4))
    assert np.log2(coarse / fine) > 1.8
    assert rotation_error(name, 3, degree) == pytest.approx(coarse, rel=1e-3)


@pytest.mark.release
@pytest.mark.parametrize("name", ["octahedral", "curved triangles", "curved quadrilaterals"])
def test_on_other_spheres_too(name, degree):
    assert np.log2(rotation_error(name, 3, degree) / rotation_error(name, 4, degree)) > 1.8


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "limit"), [(0, 0.075), (1, 0.075)])
def test_williamsons_first_case(degree, limit):
    mesh = SURFACES["icosahedral"](5)
    distance = fd.acos(-direction(mesh)[1])
    q = projected(mesh, bell := (1 + fd.cos(pi * fd.min_value(3 * distance, 1))) / 2, degree)
    exact, spin = q.copy(deepcopy=True), Constant([-(0.5**0.5), 0, 0.5**0.5])
    q.interpolate(bell) if degree else None
    equation = Transport(q, stream_velocity(stream(mesh, dot(spin, fd.SpatialCoordinate(mesh)))))
    StochasticStepper(equation, SSP104(), 2 * pi / 400).run(2 * pi)
    print(f"l1 {l1(q - exact) / l1(exact):.3g}, l2 {fd.errornorm(exact, q) / fd.norm(exact):.3g}")
    assert fd.errornorm(exact, q) / fd.norm(exact) < limit


def with_all_terms(mesh, degree, **options):
    x, y, z = fd.SpatialCoordinate(mesh)
    q, depth = jagged(mesh, degree), stream(mesh, 2 + x * y)
    drift, noise = (stream_velocity(stream(mesh, psi)) / depth for psi in (z * (1 + x), z * y / 9))
    along = as_vector([1, y, 0.5])
    terms = {"weight": depth, "diffusion": fd.outer(along, along) / 50, "source": x**2 - q}
    return Transport(q, drift, [noise], **terms, **options)


KINDS = [("icosahedral", 0), ("cubed", 1), ("curved triangles", 1), ("curved quadrilaterals", 0), ("north", 0)]


@pytest.mark.parametrize(
    ("name", "degree"),
    [
        pytest.param(*case, marks=pytest.mark.slow if case in KINDS else pytest.mark.release)
        for case in product(SURFACES, (0, 1))
    ],
)
def test_every_term_keeps_the_bounds_in_both_engines(name, degree):
    mesh = SURFACES[name](1)
    (values, report), (expected, _) = (at_safe_dt(with_all_terms(mesh, degree, compiled=way)) for way in (True, False))
    assert (report.guaranteed, report.retries) == (True, 0)
    assert_bounded(report, mass=None)
    assert report.mass_error < 1e-13
    assert_allclose(values, expected, rtol=0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "degree"), [("curved triangles", 0), ("cubed", 1)])
def test_the_mass_that_is_kept_is_that_of_the_curved_cells(name, degree):
    mesh = SURFACES[name](2)
    q = field(mesh, hill(mesh, START), degree)
    before = fd.assemble(q * dx(degree=14))
    StochasticStepper(Transport(q, stream_velocity(stream(mesh, direction(mesh)[2]))), SSP104(), 0.1).run(1)
    assert fd.assemble(q * dx(degree=14)) == pytest.approx(before, rel=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["icosahedral", "cubed"])
def test_diffusion_damps_a_spherical_harmonic(name, degree):
    mesh = SURFACES[name](3)
    x, y, _ = direction(mesh)
    q = projected(mesh, x * y, degree)
    StochasticStepper(Transport(q, Constant([0, 0, 0]), diffusion=0.1), SSP104(), 0.005).run(1)
    assert fd.assemble(q * x * y * dx(degree=4)) / l1((x * y) ** 2) == pytest.approx(np.exp(-0.6), rel=0.015)


@pytest.mark.slow
def test_a_rolled_up_square_gives_the_result_of_the_flat_one(degree):
    def result(mesh):
        flat = fd.UnitSquareMesh(8, 8)
        x, y = fd.SpatialCoordinate(flat)
        q, psi = field(mesh or flat, 0.0, degree), stream(mesh or flat, 0.0)
        q.dat.data[:] = field(flat, fd.sin(3 * x + 1) * fd.cos(4 * y), degree).dat.data_ro
        psi.dat.data[:] = stream(flat, fd.sin(pi * x) * fd.sin(pi * y) / 4).dat.data_ro
        return final_values(Transport(q, stream_velocity(psi), diffusion=0.01), 0.005, 10)[0]

    def roll(x, y):
        radius = 1 / 16 / np.sin(1 / 16)  # so that each chord keeps its length
        return radius * np.sin(x), y, radius * np.cos(x)

    assert_allclose(result(mapped(fd.UnitSquareMesh(8, 8), roll)), result(None), rtol=0, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["icosahedral", "curved quadrilaterals", "south"])
def test_stream_velocity_turns_about_the_outward_normal_whatever_firedrake_was_told(name):
    mesh = SURFACES[name](2)
    x = fd.SpatialCoordinate(mesh)
    mesh.init_cell_orientations(-x)
    error = stream_velocity(stream(mesh, dot(Constant(SPIN), x))) - cross(Constant(SPIN), x)
    assert l1(dot(error, error)) < 0.01 * l1(dot(x, x))


def test_outward_on_other_surfaces():
    def normal_along(mesh, vector):
        x = fd.SpatialCoordinate(mesh)
        return fd.assemble(
            sum(cross(fd.grad(x[k]), vector)[i] * stream_velocity(x[k])[i] for k, i in np.ndindex(3, 3)) * dx(degree=2)
        )

    ring = doughnut()
    assert normal_along(ring, fd.SpatialCoordinate(ring)) > 0
    for bulge in (-0.1, 0, 0.1):
        sheet = crooked_sheet(lambda x, y, bulge=bulge: (y, x, bulge * (x**2 + y**2) - 5), quadrilateral=False)
        assert normal_along(sheet, Constant([0, 0, 1])) > 0


def zonal_jet(mesh):
    x, y, z = direction(mesh)
    longitude = fd.atan2(y, x)
    return fd.cos(fd.asin(z)) ** 3 * as_vector([-fd.sin(longitude), fd.cos(longitude), 0])


ANALYTIC = {
    "a rotation": ("icosahedral", lambda mesh: cross(Constant(SPIN), fd.SpatialCoordinate(mesh))),
    "a rotation on quadrilaterals": ("cubed", lambda mesh: cross(Constant(SPIN), fd.SpatialCoordinate(mesh))),
    "eddies": ("curved triangles", lambda mesh: cross(fd.grad(fd.sin(2 * (x := mesh_x(mesh))[0]) * x[2]), x)),
    "in longitude and latitude": ("north", zonal_jet),
    "a formula for psi": ("cubed", lambda mesh: stream_velocity(fd.exp(mesh_x(mesh)[0]) * mesh_x(mesh)[1])),
}
mesh_x = fd.SpatialCoordinate


@pytest.mark.slow
@pytest.mark.parametrize("case", ANALYTIC)
def test_an_analytic_velocity_without_divergence_keeps_the_range(case):
    name, velocity = ANALYTIC[case]
    mesh = SURFACES[name](2)
    _, report = at_safe_dt(Transport(jagged(mesh, 0), velocity(mesh), compiled=case != "a rotation"))
    assert "the range is guaranteed" in report.text
    assert report.retries == 0
    assert_bounded(report)


def test_an_analytic_velocity_on_a_doughnut():
    mesh = doughnut()
    x, y, _ = fd.SpatialCoordinate(mesh)
    _, report = at_safe_dt(Transport(jagged(mesh, 1), (x**2 + y**2) * as_vector([-y, x, 0])))
    assert "the range is guaranteed" in report.text
    assert_bounded(report)


@pytest.mark.slow
def test_a_true_divergence_is_not_taken_for_the_creases():
    mesh = SURFACES["icosahedral"](2)
    x = direction(mesh)
    poleward = Constant([0, 0, 1]) - x[2] * x
    sampled = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(poleward)
    for velocity in (cross(Constant(SPIN), x) + 1e-5 * poleward, sampled):
        values, report = at_safe_dt(Transport(field(mesh, 1.0), velocity))
        assert "positivity alone" in report.text
        assert values.max() > 1 + 1e-6
        assert_bounded(at_safe_dt(Transport(jagged(mesh, 0), velocity, divergence="remove"))[1])


@pytest.mark.slow
def test_a_velocity_that_leaves_the_surface_is_refused():
    mesh = SURFACES["icosahedral"](1)
    q, x = field(mesh, 1.0), fd.SpatialCoordinate(mesh)
    for equation, name in [
        (Transport(q, Constant([1, 0, 0])), "The velocity"),
        (Transport(q, stream_velocity(x[0]), [x]), r"noise\[0\]"),
        (sspfire.ConservationLaw(q, fd.sin(q + x[0]) * x), "The flux"),
    ]:
        with pytest.raises(ValueError, match=f"{name} is not tangent.*stream_velocity"):
            StochasticStepper(equation, SSP104(), 0.1, TwoPoint(0))
    with pytest.raises(ValueError, match=r"shape \(3,\).*stream_velocity"):
        Transport(q, Constant([1, 0]))
    with pytest.raises(ValueError, match="needs a scalar"):
        stream_velocity(x)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "degree"), [("icosahedral", 0), ("cubed", 1)])
def test_a_rossby_haurwitz_wave_drifts_west_at_its_speed(name, degree):
    mesh, spin, day = SURFACES[name](4, radius=EARTH), 7.292e-5, 86400
    x, y, z = direction(mesh)
    waves = [(x**4 - 6 * x**2 * y**2 + y**4) * z, 4 * x * y * (x**2 - y**2) * z]  # of degree 5 and order 4
    q = field(mesh, 2 * spin * z + 1e-4 * waves[0], degree)
    stepper = StochasticStepper(sspfire.SALTEuler(q, background=2 * spin * z), SSP104(), 3600)
    stepper.run(day)
    cosine, sine = (fd.assemble(q * wave * dx(degree=4)) for wave in waves)
    assert np.arctan2(sine, cosine) / 4 / day == pytest.approx(-2 * spin / 30, rel=0.02)
    assert stepper.report().mass_drift < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("name", ["north", "south", "cubed"])
def test_the_flow_of_a_vorticity(name):
    mesh = SURFACES[name](3)
    x = direction(mesh)
    equation = sspfire.SALTEuler(field(mesh, 2 * x[2]))
    error = equation.velocity() - cross(Constant([0, 0, 1]), x)
    assert l1(equation.streamfunction() - x[2]) < 0.02 * l1(x[2])
    assert l1(dot(error, error)) < 0.01 * l1(dot(x, x))


def test_a_file_whose_cells_face_either_way(tmp_path):
    sphere = fd.UnitIcosahedralSphereMesh(2)
    points, cells = sphere.coordinates.dat.data_ro, sphere.coordinates.cell_node_map().values + 1
    (tmp_path / "globe.msh").write_bytes(written(points.tolist(), [(2, 1, cells.tolist())]))
    results = []
    for mesh in (sphere, read := sspfire.read_mesh(tmp_path / "globe.msh")):
        q = field(mesh, hill(mesh, START))
        StochasticStepper(Transport(q, stream_velocity(fd.SpatialCoordinate(mesh)[2])), SSP104(), 0.1).run(1)
        results.append(by_position(q))
    assert_allclose(*results, rtol=0, atol=1e-11)
    outward = dot(fd.CellNormal(read), direction(read)) * dx
    assert fd.assemble(outward) == pytest.approx(4 * pi, rel=0.03)
    read.init_cell_orientations(-fd.SpatialCoordinate(read))
    assert fd.assemble(outward) < 0


def moebius(n=12):
    angles = 2 * np.pi * np.arange(n) / n
    points = [
        ((1 + s * np.cos(a / 2)) * np.cos(a), (1 + s * np.cos(a / 2)) * np.sin(a), s * np.sin(a / 2))
        for a in angles
        for s in (-0.2, 0.2)
    ]
    rungs = [(2 * k, 2 * k + 1) for k in range(n)] + [(1, 0)]
    return points, [cell for (a, b), (c, d) in zip(rungs, rungs[1:], strict=False) for cell in ([a, b, c], [b, c, d])]


def test_surfaces_that_have_no_outside_are_refused(tmp_path):
    fin = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1)], [[0, 1, 2], [0, 1, 3], [0, 1, 4]]
    for (points, cells), message in [(moebius(), "cannot be oriented"), (fin, r"three or more cells.*\(0.5, 0, 0\)")]:
        (tmp_path / "bad.msh").write_bytes(written(points, [(2, 1, (np.array(cells) + 1).tolist())]))
        with pytest.raises(ValueError, match=message):
            sspfire.read_mesh(tmp_path / "bad.msh")


@pytest.mark.slow
def test_maps():
    mesh = SURFACES["cubed"](2, radius=EARTH)
    x, y, z = direction(mesh)
    spots = [field(mesh, hill(mesh, centre), 1) for centre in ([0, 0.6, 0.8], [-1, 0, 0])]
    north_east, date_line = (axes.images[0].get_array() for axes in sspfire.plot_members(spots).axes[:2])
    row, column = np.unravel_index(north_east[..., 0].argmax(), north_east.shape[:2])
    # Hammer's projection of 90 E, 53 N
    assert [column / 600, row / 300] == pytest.approx([0.678, 0.835], abs=0.02)
    assert min(date_line[150, 2, 0], date_line[150, -3, 0]) > 0.8 > 0.01 > date_line[150, 300, 0]
    assert north_east[..., 3].mean() == pytest.approx(np.pi / 4, abs=0.002)
    half = sspfire.plot_members(field(SURFACES["north"](1), 1.0)).axes[0].images[0].get_array()
    assert (half[:150, :, 3].max(), half[150:, 300, 3].min()) == (0, 1)
    assert sspfire.plot_members(field(ring := doughnut(), fd.SpatialCoordinate(ring)[0])).axes[0].collections


def stirred_globe(name, degree, comm, ensemble=None):
    mesh = SURFACES[name](1, comm=comm)
    drift, *noise = map(stream_velocity, sspfire.smooth_modes(mesh, 5, length=1, diffusivity=0.1))
    q = field(mesh, fd.conditional(dot(direction(mesh), Constant(SPIN)) > 0.21, 1.0, 0.0), degree)
    return StochasticStepper(Transport(q, drift, noise, diffusion=0.01), SSP104(), 0.02, TwoPoint(0), 2, ensemble)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_the_same_bits_on_any_ranks_and_across_a_restart(folder):
    for name, degree in [("icosahedral", 1), ("cubed", 0)]:
        alone, in_space = (stirred_globe(name, degree, comm) for comm in (MPI.COMM_SELF, MPI.COMM_WORLD))
        ensemble = fd.Ensemble(MPI.COMM_WORLD, 1)
        over_members = stirred_globe(name, degree, ensemble.comm, ensemble)
        in_space.run(0.1, [sspfire.Checkpoint(folder / "run.h5", every=5), sspfire.ParaView(folder / "run.pvd", 5)])
        over_members.restore(folder / "run.h5")
        for stepper in (alone, in_space, over_members):
            stepper.run(0.2)
            assert_array_equal(by_position(stepper.member(1)), by_position(alone.member(1)))
        frame = read_frame(frames(folder / "run.pvd")[1][-1])
        assert_allclose(np.linalg.norm(frame["points"], axis=-1), 1, rtol=1e-6)
        assert frame["q_std"].max() > 0


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_one_sided_surface_is_refused_on_every_rank():
    points, cells = moebius()
    plex = fd.mesh.plex_from_cell_list(2, np.array(cells), np.array(points), MPI.COMM_WORLD)
    with pytest.raises(ValueError, match="cannot be oriented"):
        stream_velocity(fd.SpatialCoordinate(fd.Mesh(plex, dim=3))[0])
