# The steps of install-firedrake on conda-forge's PETSc, MPI and compilers. Nothing outside its folder is changed.
COST="about 3 min on two cores, 3 GB"
# petsc4py and Firedrake must match PETSc, and h5py is compiled against the parallel HDF5 that PETSc brings.
# gcc 15.3 vectorises some of Firedrake's interpolation kernels wrongly, even at -O2.
CONDA_PACKAGES=(
  python=3.12 "petsc=$PETSC=real_*" "petsc4py=$PETSC" openmpi=5 mpi4py "hdf5=*=mpi_openmpi_*"
  c-compiler cxx-compiler fortran-compiler gcc=14 pkg-config pip
)
source "$tools/conda-variables.sh"

conda_tool() { type -P micromamba || type -P mamba || type -P conda; }

check_machine() {
  [ -z "$(ls -A "$venv" 2>/dev/null)" ] || { [ -d "$state" ] && [ ! -e "$venv/pyvenv.cfg" ]; } ||
    fail "$venv holds other files, which this build would remove. Name a new folder."
  [ "$(uname -s)" = Linux ] || fail "this build is for Linux. Elsewhere, follow https://www.firedrakeproject.org/install.html"
  [ -n "$(conda_tool)" ] || python3 -c 'import sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null ||
    fail "conda-forge's packages need micromamba, mamba, conda, or Python 3.10 or later. Put one on the PATH."
}

# Packages from a try that was cut short are removed, and those downloaded are used again.
make_packages() {
  local tool work=$venv.packages
  tool=$(conda_tool) || true
  find "$venv" -mindepth 1 -maxdepth 1 ! -name .sspfire-build -exec rm -rf {} +
  mkdir -p "$work" "$venv/conda-meta"
  touch "$venv/conda-meta/history"
  # With a home of its own, it neither lists this environment among the user's, nor fills their caches.
  local apart=(env HOME="$work" XDG_CACHE_HOME="$work" MAMBA_ROOT_PREFIX="$work" CONDA_PKGS_DIRS="$work/pkgs")
  if [ -n "$tool" ]; then
    [ -n "${CONDARC:-}" ] || [ ! -e "$HOME/.condarc" ] || apart+=(CONDARC="$HOME/.condarc") # for its proxies and mirrors
    [ -z "${SSL_CERT_FILE:-}" ] || apart+=(MAMBA_SSL_VERIFY="${MAMBA_SSL_VERIFY:-$SSL_CERT_FILE}") # mamba would use its own
    "${apart[@]}" "$tool" install --yes --prefix "$venv" --override-channels --channel conda-forge "${CONDA_PACKAGES[@]}"
  else
    local pip=(python3 -m pip)
    "${pip[@]}" --version || { python3 -m venv "$work/venv" && pip=("$work/venv/bin/python" -m pip); }
    "${pip[@]}" install --no-cache-dir --upgrade --target "$work/rattler" 'py-rattler>=0.28,<0.29'
    "${apart[@]}" PYTHONPATH="$work/rattler" "$(python3 -c 'import sys; print(sys.executable)')" \
      "$tools/fetch_conda_packages.py" "$venv" "$work" "${CONDA_PACKAGES[@]}"
  fi
  rm -rf "$work"
}

make_tools() {
  use_conda_environment "$venv"
  pip_install 'setuptools>=77.0.3' wheel 'Cython>=3.0' pybind11 pkgconfig petsctools firedrake-rtree
  CC=mpicc CXX=mpicxx pip_install 'libsupermesh>=2026.3'
}

# h5py's own wheel has a serial HDF5, and checkpoints need the parallel one.
make_firedrake() {
  use_conda_environment "$venv"
  export CC=mpicc CXX=mpicxx HDF5_DIR=$venv
  CFLAGS='-O0 -g0' HDF5_MPI=ON pip_compile --no-binary h5py 'h5py>3.12.1' &
  CFLAGS='-O2 -g0' CXXFLAGS='-O2 -g0' pip_compile "firedrake==$FIREDRAKE"
  wait $!
  pip_install --no-compile "firedrake[vtk,check]==$FIREDRAKE"
  # On all cores, unlike pip. Where Python may write no bytecode later, each start would be seconds longer.
  "$venv/bin/python" -m compileall -qq -j 0 -x /tests/ "$venv"/lib/python3.12/site-packages || true
  OMP_NUM_THREADS=1 "$venv/bin/python" -c 'import firedrake'
}

build_steps() {
  set -m
  step packages "[1/3] PETSc, MPI and compilers from conda-forge, by $(basename "$(conda_tool || echo py-rattler)") (under 1 min)"
  step tools "[2/3] build tools (under 1 min)"
  step firedrake "[3/3] Firedrake and h5py (about 2 min)"
}
