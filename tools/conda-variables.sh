# What an environment from conda-forge needs in place of its activation, both to be built and to run.
use_conda_environment() {
  export PATH=$1/bin:$PATH PETSC_DIR=$1 PYTHONNOUSERSITE=1
  export OMPI_CC=gcc OMPI_CXX=g++ OMPI_FC=gfortran # mpicc would look for the compilers that Open MPI was built with
  export OMPI_MCA_reachable=${OMPI_MCA_reachable:-^netlink} # with which ranks on one machine can miss their route
  unset PETSC_ARCH VIRTUAL_ENV
}
