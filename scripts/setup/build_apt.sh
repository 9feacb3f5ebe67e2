#!/usr/bin/env bash
# Build PETSc and Firedrake from Debian and PyPI packages into the directory $1.
set -euo pipefail
HERE=$(cd "$(dirname "$0")" && pwd)
STATE=$1
. "$HERE/common.sh"
mkdir -p "$STATE"
lock "$STATE/lock"

PACKAGES=(build-essential gfortran python3-dev python3-venv libopenmpi-dev openmpi-bin libopenblas-dev
    libmumps-dev libscalapack-openmpi-dev libhdf5-openmpi-dev libptscotch-dev libscotch-dev
    libsuitesparse-dev libhwloc-dev pkg-config ninja-build bison flex zlib1g-dev ca-certificates
    libglu1-mesa libgl1 libx11-6 libxcursor1 libxext6 libxfixes3 libxft2 libxinerama1 libxrender1 libfontconfig1) # Gmsh's

install_system_packages() {
    "${SUDO[@]}" apt-get update
    "${SUDO[@]}" dpkg --configure -a # completes an interrupted installation
    "${SUDO[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
}

if ! command -v dpkg-query >/dev/null; then
    say "this build needs Debian or Ubuntu. Elsewhere, put micromamba on the PATH or activate a Firedrake, and run 'make env' again." >&2
    exit 1
fi
missing=()
for package in "${PACKAGES[@]}"; do
    [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
done
if ((${#missing[@]})); then
    SUDO=()
    if ((EUID)); then
        SUDO=(sudo)
        sudo true || { say "ask an administrator to run: apt-get install ${missing[*]}" >&2; exit 1; }
    fi
    run system "[1/6] installing ${#missing[@]} system packages" install_system_packages
fi

unset PETSC_DIR PETSC_ARCH PYTHONPATH PYTHONHOME
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export PATH="$STATE/venv/bin:$PATH"
pip() { "$STATE/venv/bin/python" -m pip "$@" --constraint "$HERE/constraints.txt"; }

# The libraries among the arguments that exist, as a PETSc list. Names and folders differ between releases.
libraries() {
    local root="/usr/lib/$(gcc -print-multiarch)" name folder found=()
    for name in "$@"; do
        for folder in "$root" "$root/scotch" "$root/scotch-int32"; do
            [[ -e "$folder/lib$name.so" ]] && { found+=("$folder/lib$name.so"); break; }
        done
    done
    (IFS=,; printf '[%s]' "${found[*]}")
}

make_venv() {
    "${PYTHON:-python3}" -m venv --clear "$STATE/venv"
    pip install --upgrade pip setuptools wheel numpy cython mpi4py pkgconfig pybind11 rtree
}

# What Firedrake needs and PETSc does not. Firedrake builds without isolation, so its source-only dependencies
# come first. Checkpoints need h5py built against parallel HDF5. -O1 compiles thin wrappers six times sooner.
build_dependencies() {
    export CFLAGS="-O1 -g0" CXXFLAGS="-O1 -g0"
    CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
        pip install --no-build-isolation --no-deps --no-cache-dir --no-binary h5py h5py
    pip install petsctools firedrake-rtree libsupermesh loopy islpy scipy sympy
}

# PETSc's configure uses one core, so the other dependencies are built meanwhile.
# hypre is left out: Debian 12's version passes PETSc's configure and then fails to compile.
build_petsc() {
    build_dependencies &
    local dependencies=$!
    export PETSC_CONFIGURE_OPTIONS="--with-fortran-bindings=0 --with-x=0 --with-make-np=$CORES \
        --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 --with-zlib=1 \
        --with-blaslapack-lib=-lopenblas --with-scalapack-lib=-lscalapack-openmpi \
        --with-mumps-include=/usr/include \
        --with-mumps-lib=$(libraries dmumps smumps cmumps zmumps mumps_common pord) \
        --with-ptscotch-include=/usr/include/scotch \
        --with-ptscotch-lib=$(libraries ptesmumps ptscotch scotch ptscotcherr) \
        --with-suitesparse-include=/usr/include/suitesparse \
        --with-suitesparse-lib=$(libraries spqr umfpack klu cholmod btf ccolamd colamd camd amd suitesparseconfig) \
        --with-hdf5-include=/usr/include/hdf5/openmpi \
        --with-hdf5-lib=$(libraries hdf5_openmpi_hl hdf5_openmpi)"
    pip install --verbose --no-cache-dir petsc
    wait "$dependencies"
}

build_bindings() {
    CFLAGS="-O1 -g0" pip install --no-build-isolation --no-deps --no-cache-dir petsc4py
}

build_firedrake() {
    export CFLAGS="-O1 -g0" CXXFLAGS="-O1 -g0"
    DIST_EXTRA_CONFIG=$(parallel_setuptools) pip install --no-build-isolation --no-cache-dir "firedrake[check]"
}

check() {
    cd "$STATE"
    python -c 'import firedrake, h5py
assert firedrake.PETSc.Sys.hasExternalPackage("mumps"), "PETSc has no MUMPS"
assert h5py.get_config().mpi, "h5py is not parallel"'
}

once venv "[2/6] making a Python environment in $STATE" make_venv
once petsc "[3/6] building PETSc and h5py (about 7 minutes on 2 cores)" build_petsc
once bindings "[4/6] building petsc4py (about 2 minutes)" build_bindings
once firedrake "[5/6] building Firedrake (about 1 minute)" build_firedrake
once check "[6/6] checking the build" check
