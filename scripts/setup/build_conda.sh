#!/usr/bin/env bash
# Make the environment $1/env with the installer $2, without root: PETSc, MPI, HDF5 and the compilers come from
# conda-forge, and Firedrake from PyPI. ALFIRE_MPI is openmpi or mpich.
set -euo pipefail
HERE=$(cd "$(dirname "$0")" && pwd)
STATE=$1 INSTALLER=$2 MPI=${ALFIRE_MPI:-openmpi}
PREFIX=$STATE/env
. "$HERE/common.sh"
mkdir -p "$STATE"
lock "$STATE/lock"

pinned() { sed -n "s/^$1==/$1=/p" "$HERE/constraints.txt"; }

make_environment() {
    local bindings=
    [[ $MPI == mpich ]] || bindings=$(pinned petsc4py)
    rm -rf "$PREFIX"
    "$INSTALLER" create --yes --prefix "$PREFIX" --override-channels --channel conda-forge \
        python=3.12 "$(pinned petsc)=*real*" $bindings "$(pinned mpi4py)" "$MPI" "hdf5=*=mpi_$MPI*" \
        c-compiler cxx-compiler fortran-compiler pkg-config cmake ninja pip
}

# Gmsh's wheel is linked against these, and finds them beside itself. conda-forge's own Gmsh would bring 291 packages.
install_gmsh_libraries() {
    "$INSTALLER" install --yes --prefix "$PREFIX" --override-channels --channel conda-forge --freeze-installed \
        libglu libgl fontconfig xorg-lib{x11,xcursor,xext,xfixes,xft,xinerama,xrender}
}

# Most of these packages' modules are never used. The others get their bytecode when the kernels are warmed.
pip() { "$PREFIX/bin/python" -m pip install --no-compile --constraint "$HERE/constraints.txt" "$@"; }

# The builds need these, and h5py's fails if numpy changes meanwhile.
install_tools() { pip numpy setuptools wheel cython pkgconfig pybind11 rtree petsctools firedrake-rtree; }

# Checkpoints need h5py built against parallel HDF5. conda-forge's own would hold PETSc at an older version.
# It only passes calls on, so it is not optimised.
build_h5py() {
    CFLAGS="-O0 -g0" CC=mpicc HDF5_MPI=ON HDF5_DIR=$PREFIX \
        pip --no-build-isolation --no-deps --no-cache-dir --no-binary h5py h5py
}

# Firedrake builds without isolation, so what it needs comes first. conda-forge's petsc4py may be for Open MPI only.
build_firedrake() {
    [[ $MPI != mpich ]] || pip --no-build-isolation --no-deps --no-cache-dir petsc4py
    pip --no-cache-dir --no-deps libsupermesh
    pip --no-build-isolation --no-deps --no-cache-dir firedrake
}

build() {
    export CFLAGS="-O1 -g0" CXXFLAGS="-O1 -g0" DIST_EXTRA_CONFIG=$(parallel_setuptools)
    side_by_side build_h5py build_firedrake
}

unset PYTHONDONTWRITEBYTECODE PETSC_ARCH PYTHONPATH PYTHONHOME CC CXX FC
once conda "[1/4] installing PETSc, $MPI and the compilers from conda-forge into $PREFIX" make_environment
export PATH=$PREFIX/bin:$PATH PETSC_DIR=$PREFIX "${CONDA_COMPILERS[@]}"
[[ -z $INSTALLER ]] || once gmsh "[2/4] installing the libraries that Gmsh needs" install_gmsh_libraries
once tools "[3/4] installing the build tools" install_tools
once firedrake "[4/4] building Firedrake and h5py (about 90 s on 2 cores)" build
