"""No output replaces a file that holds something else."""

import firedrake as fd
import pytest
from ocean_files import regular
from problems import field

import sspfire
from sspfire import SSP22, Checkpoint, NetCDF, StochasticStepper, Transport


def still():
    return StochasticStepper(Transport(field(fd.UnitSquareMesh(2, 2), 1), fd.as_vector([0, 0])), SSP22(), 1)


@pytest.mark.parametrize("output", [NetCDF, Checkpoint])
def test_the_file_that_read_flow_reads_is_kept_under_any_name(output, tmp_path):
    regular().to_netcdf(path := tmp_path / "sea.nc")
    (link := tmp_path / "link.nc").symlink_to(path)
    before = path.read_bytes()
    sea = sspfire.read_flow(path)
    for stepper in (StochasticStepper(Transport(sea.tracer(), sea), SSP22(), 60), still()):
        with pytest.raises(ValueError, match=r"would overwrite .* read_flow is reading"):
            stepper.run(60, [output(link)])
    assert path.read_bytes() == before


def test_a_checkpoint_and_a_series_of_frames_cannot_share_a_file(tmp_path):
    path, other = tmp_path / "run", tmp_path / "other"
    with pytest.raises(ValueError, match="this run's NetCDF"):
        still().run(1, [Checkpoint(other), NetCDF(other)])
    with pytest.raises(ValueError, match="a NetCDF file"):
        still().run(1, [Checkpoint(other)])
    still().run(1, [Checkpoint(path)])
    with pytest.raises(ValueError, match="is a checkpoint"):
        still().run(1, [NetCDF(path)])
    (restored := still()).restore(path)
    assert restored.t == 1
