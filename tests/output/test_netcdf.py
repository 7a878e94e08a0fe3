"""What other programs need of a NetCDF file, and the files of earlier releases."""

import re

import firedrake as fd
import netCDF4
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from ocean_files import regular

import sspfire
from sspfire import SSP22, Checkpoint, NetCDF, StochasticStepper, Transport


def beach(tracers=(), **options):
    mesh = fd.RectangleMesh(4, 3, 400, 300)
    q = sspfire.still_water(mesh, -2, tracers=tracers)
    return StochasticStepper(sspfire.ShallowWater(q, -2, level={1: 0.1}), SSP22(), 10, substeps="auto", **options)


def test_mdal_finds_the_projection(tmp_path):
    sea = sspfire.read_flow(regular())
    StochasticStepper(Transport(sea.tracer(), sea), SSP22(), 60).run(60, [NetCDF(tmp_path / "a.nc")])
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        x = file[file["mesh"].node_coordinates.split()[0]]
        assert pyproj.CRS(file[x.grid_mapping].wkt) == sea.crs


def test_mdal_finds_the_vectors_and_the_unit_of_time_and_read_flow_finds_no_date(tmp_path):
    beach().run(20, [NetCDF(path := tmp_path / "a.nc")])
    with netCDF4.Dataset(path) as file:
        assert file["time"].units.startswith("seconds since ")
        names = [file[f"{name}_{axis}"].long_name for name in ("discharge", "velocity") for axis in "xy"]
        assert names == [f"{name}, {axis}-component" for name in ("discharge", "velocity") for axis in "xy"]
    flow = sspfire.read_flow(path)
    assert flow.dates is None and flow.velocity.times.tolist() == [0, 10, 20]
    assert '("velocity_x", "velocity_y")' in str(flow)


def test_a_tracer_is_not_taken_for_a_field_whose_name_it_has(tmp_path):
    stepper = beach(["velocity_x", "level_member_1"], members=2)
    stepper.run(20, [NetCDF(path := tmp_path / "a.nc", members=[1])])
    with netCDF4.Dataset(path) as file:
        (eastward, _) = file.get_variables_by_attributes(standard_name="barotropic_sea_water_x_velocity")
        assert eastward.long_name == "velocity, x-component" and eastward[-1].max() > 0.01
        assert file["level_of_water_member_1"][-1].max() > 0.01
        assert not file["velocity_x"][:].any() and not file["level_member_1"][:].any()


def test_no_field_takes_the_name_of_another_in_any_script(tmp_path):
    names = ["oxygen", "oxygen_min", "酸素", "塩分", "кислород", "PO₄ (µM)", "PO4 M", "δ¹⁸O", "time"]
    space = fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "DG", 0)
    q = fd.Function(fd.MixedFunctionSpace([space] * len(names)))
    for value, (part, name) in enumerate(zip(q.subfunctions, names, strict=True)):
        part.assign(value).rename(name)
    equation = Transport(q, fd.as_vector([0, 0]), compiled=False)
    StochasticStepper(equation, SSP22(), 1, members=2).run(0, [NetCDF(tmp_path / "a.nc")])
    data = xr.load_dataset(tmp_path / "a.nc")
    by_title = {each.attrs.get("long_name"): each.values for each in data.data_vars.values()}
    for value, name in enumerate(names):
        assert_array_equal([by_title[name], by_title[f"{name}_max"]], value)
    assert_array_equal([data["酸素_mean"], data.oxygen_min + 1, data.oxygen_of_ensemble_min + 2], 2)


@pytest.mark.parametrize("start", [None, "2026-03-01"])
def test_a_restart_continues_a_file_with_the_attributes_of_an_earlier_release(start, tmp_path):
    beach(start=start).run(40, [NetCDF(tmp_path / "whole.nc")])
    beach(start=start).run(20, [NetCDF(tmp_path / "new.nc"), Checkpoint(tmp_path / "run.h5")])
    with netCDF4.Dataset(tmp_path / "new.nc", "a") as file:
        for each in file.get_variables_by_attributes(long_name=lambda name: "component" in str(name)):
            each.long_name = re.sub(", (.)-component", r"_\1", each.long_name)
        for name in () if start else ("units", "has_date", "calendar", "standard_name"):
            file["time"].delncattr(name)
    (later := beach(start=start)).restore(tmp_path / "run.h5")
    later.run(40, [NetCDF(tmp_path / "new.nc")])
    assert (tmp_path / "new.nc").read_bytes() == (tmp_path / "whole.nc").read_bytes()
