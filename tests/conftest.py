import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from mpi4py import MPI

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
pytest.register_assert_rewrite("problems")


@pytest.fixture(scope="session", autouse=True)
def allow_mpiexec():
    """MPI_Init leaves variables behind Python's back, and Open MPI's mpiexec will not start among them."""
    if MPI.COMM_WORLD.size == 1:
        names = subprocess.check_output([sys.executable, "-c", "import os; print(*os.environ)"], text=True).split()
        for name in set(names) - set(os.environ):
            os.unsetenv(name)
        os.environ["OMPI_MCA_mpi_yield_when_idle"] = "1"  # ranks share cores with each other and with other tests
        os.environ["OMPI_MCA_hwloc_base_binding_policy"] = os.environ["PRTE_MCA_hwloc_default_binding_policy"] = "none"


@pytest.fixture
def folder():
    """As tmp_path, but the same on every rank."""
    with tempfile.TemporaryDirectory() as mine:
        yield Path(MPI.COMM_WORLD.bcast(mine))
        MPI.COMM_WORLD.barrier()


@pytest.fixture(params=[True, False], ids=["compiled", "forms"])
def compiled(request):
    return request.param


@pytest.fixture(params=[True, False], ids=["quadrilaterals", "triangles"])
def quadrilateral(request):
    return request.param


@pytest.fixture(params=[0, 1], ids=["DG0", "DG1"])
def degree(request):
    return request.param
