import fcntl
import gc
import os
import shlex
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from mpi4py import MPI
from precompiled import precompile_petsc_header

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
pytest.register_assert_rewrite("problems", "scenarios")
IS_UNDER_MPIEXEC = MPI.COMM_WORLD.size > 1

# The meshes are small, so Firedrake's kernels take longer to make than to run.
if "PYOP2_CFLAGS" not in os.environ and not IS_UNDER_MPIEXEC:  # workers and ranks inherit it
    os.environ["PYOP2_CFLAGS"] = shlex.join(["-O0", *precompile_petsc_header(Path(__file__).parent / "__pycache__")])
os.environ.setdefault("LOOPY_NO_CACHE", "1")
if not IS_UNDER_MPIEXEC:  # where a test measures memory as users would see it
    gc.set_threshold(100_000)


def pytest_configure(config):
    if IS_UNDER_MPIEXEC:
        config.option.markexpr = ""  # the parent has chosen the test, slow or not
        import_module("sspfire.mesh.internals").pin_petsc_world()  # as a stepper does, which some tests lack
    else:  # MPI_Init sets variables behind Python's back, and Open MPI will not start another job among them
        names = subprocess.check_output([sys.executable, "-c", "import os; print(*os.environ)"], text=True).split()
        for name in set(names) - set(os.environ):
            os.unsetenv(name)
        os.environ.update(OMPI_MCA_mpi_yield_when_idle="1")  # there may be more ranks than cores


def pytest_xdist_auto_num_workers():
    return 0 if IS_UNDER_MPIEXEC else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=is_parallel)


def is_parallel(item):
    return any(marker.name == "parallel" for marker in item.iter_markers())


@pytest.fixture(autouse=True)
def share_the_cores(request, tmp_path_factory, worker_id):
    """Ranks crawl beside a busy process, so a test that starts them runs alone."""
    if worker_id == "master":
        yield
        return
    with open(tmp_path_factory.getbasetemp().parent / "cores.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX if is_parallel(request.node) else fcntl.LOCK_SH)
        yield
        fcntl.flock(lock, fcntl.LOCK_UN)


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
