# The steps of install-firedrake on Debian's and PyPI's packages, in a virtual environment. It compiles PETSc.
COST="10 to 15 min on two cores, 1.7 GB"
SYSTEM_PACKAGES=(
  build-essential gfortran cmake ninja-build patchelf pkg-config python3-dev python3-venv zlib1g-dev
  openmpi-bin libopenmpi-dev libhdf5-openmpi-dev libopenblas-dev libscalapack-openmpi-dev
  libmumps-dev libptscotch-dev libsuitesparse-dev
)
export VIRTUAL_ENV=$venv

check_machine() {
  if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
    fail "without conda-forge, Firedrake can be built here on Debian and its relatives only. Install it from
  https://www.firedrakeproject.org/install.html
activate its environment, and run this command again."
  fi
  local python
  python=$([ -x "$venv/bin/pip" ] && echo "$venv/bin/python" || echo python3)
  "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "Firedrake and sspfire need Python 3.11 or later, and this is $("$python" -V). Put a newer python3 on the PATH."
}

missing_packages() {
  local package
  for package in "${SYSTEM_PACKAGES[@]}"; do
    dpkg-query -W -f='${Status}\n' "$package" 2>/dev/null | grep -q 'ok installed' || echo "$package"
  done
}

# Runs in the foreground, because sudo may ask for a password.
install_system_packages() {
  local missing as_root=()
  mapfile -t missing < <(missing_packages)
  ((${#missing[@]})) || return 0
  if [ "$(id -u)" != 0 ]; then
    if ! command -v sudo >/dev/null || ! sudo -v; then
      fail "system packages are missing. Ask an administrator to run this, then try again:
  apt-get install ${missing[*]}"
    fi
    as_root=(sudo)
  fi
  say "installing ${#missing[@]} system packages (about 1 min)"
  local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=600)
  { "${apt[@]}" update && "${apt[@]}" install -y --no-install-recommends "${missing[@]}"; } >>"$log" 2>&1 ||
    fail "apt-get failed; see $log"
}

# The first file that Debian's packages matching $1 hold whose path matches $2.
packaged() {
  dpkg-query -W -f='${db:Status-Abbrev} ${binary:Package}\n' "$1" | awk '$1 == "ii" {print $2}' |
    xargs dpkg-query -L | grep -E "$2" | sort | sed -n 1p
}

# A PETSc library list, of those names that the linker knows on this system.
libraries() {
  local name path found=()
  for name; do
    path=$(gcc -print-file-name="lib$name.so")
    [ -e "$path" ] && found+=("$(realpath -s "$path")")
  done
  (IFS=,; echo "[${found[*]}]")
}

make_tools() {
  [ -x "$venv/bin/pip" ] || python3 -m venv "$venv"
  pip_install --upgrade pip wheel 'setuptools>=77.0.3' 'Cython>=3.0' pybind11 pkgconfig
  pip_install numpy mpi4py petsctools firedrake-rtree 'libsupermesh>=2026.3'
}

# Debian's PETSc is too old for Firedrake, and Debian's hypre does not fit this PETSc.
make_petsc() {
  local hdf5
  hdf5=$(dirname "$(packaged libhdf5-openmpi-dev '/libhdf5\.so$')")
  PETSC_CONFIGURE_OPTIONS="--with-make-np=$(nproc) --with-x=0 --with-fortran-bindings=0 \
--COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 --with-zlib --with-mumps=1 \
--with-scalapack-lib=$(libraries scalapack-openmpi) \
--with-hdf5-include=$(dirname "$(packaged libhdf5-openmpi-dev '/hdf5\.h$')") \
--with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so] \
--with-ptscotch-include=$(dirname "$(packaged 'lib*scotch*-dev' '/scotch/ptscotch\.h$')") \
--with-ptscotch-lib=$(libraries ptesmumps ptscotchparmetisv3 ptscotch ptscotcherr esmumps scotch scotcherr) \
--with-suitesparse-include=$(dirname "$(packaged libsuitesparse-dev '/cholmod\.h$')") \
--with-suitesparse-lib=$(libraries spqr umfpack klu cholmod btf ccolamd colamd camd amd suitesparseconfig)" \
    pip_compile "petsc==$PETSC"
}

# h5py's own wheel has a serial HDF5, and checkpoints need the parallel one that PETSc uses.
make_bindings() {
  export CFLAGS='-O1 -g0'
  CC=mpicc HDF5_MPI=ON pip_compile --no-binary h5py 'h5py>3.12.1' &
  pip_compile "petsc4py==$PETSC"
  wait $!
}

make_firedrake() {
  CFLAGS='-O2 -g0' pip_compile "firedrake==$FIREDRAKE"
  pip_install "firedrake[vtk,check]==$FIREDRAKE"
  OMP_NUM_THREADS=1 "$venv/bin/python" -c 'import firedrake'
}

build_steps() {
  install_system_packages
  set -m
  step tools "[1/4] build tools (about 1 min)"
  step petsc "[2/4] PETSc (about 5 min)"
  step bindings "[3/4] petsc4py and h5py (about 2 min)"
  step firedrake "[4/4] Firedrake (about 2 min)"
}
