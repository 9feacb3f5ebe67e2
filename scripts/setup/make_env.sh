#!/usr/bin/env bash
# Make .venv: a thin environment that holds this checkout and sees the packages of a Firedrake environment.
# That is the active one if it works, else one in the cache, which is built when it is missing: from conda-forge if
# there is an installer for that, else from Debian's packages. ALFIRE_SETUP=apt or conda chooses.
set -euo pipefail
HERE=$(cd "$(dirname "$0")" && pwd)
ROOT=$(cd "$HERE/../.." && pwd)
VENV=$ROOT/.venv
CACHE=${ALFIRE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/alfire}
. "$HERE/common.sh"
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1

refuse() { say "$*" >&2; exit 1; }
[[ ${ALFIRE_SETUP:-apt} =~ ^(apt|conda)$ ]] || refuse "ALFIRE_SETUP must be apt or conda, not '$ALFIRE_SETUP'"
[[ ${ALFIRE_MPI:-mpich} =~ ^(openmpi|mpich)$ ]] || refuse "ALFIRE_MPI must be openmpi or mpich, not '$ALFIRE_MPI'"
# A checkout keeps the way that it was set up in, until another is asked for.
read -r last_way last_mpi 2>/dev/null <"$VENV/way" || true
way=${ALFIRE_SETUP:-${last_way:-}}
export ALFIRE_MPI=${ALFIRE_MPI:-${last_mpi:-openmpi}}

wanted=$( (echo "$ROOT"; cat "$ROOT/setup.cfg" "$ROOT/alfire/support/processor.py" "$HERE"/*) | sha256sum | cut -c1-16)
if [[ $(cat "$VENV/ready" 2>/dev/null) == "$wanted" && -x $(cat "$VENV/base") ]] &&
    [[ $way == "${last_way:-}" && $ALFIRE_MPI == "${last_mpi:-openmpi}" ]]; then
    exit 0
fi

has_firedrake() {
    (cd / && "$1" -c 'import firedrake; assert firedrake.PETSc.Sys.hasExternalPackage("mumps")') >/dev/null 2>&1
}
# The dependencies of setup.cfg, with Firedrake's, those of the readers and those of the tests.
requirements() {
    "$base" -c 'import configparser, sys
cfg = configparser.ConfigParser()
cfg.read(sys.argv[1])
extras = cfg["options.extras_require"]
print(cfg["options"]["install_requires"], *map(extras.get, ("firedrake", "geometry", "maps", "weather", "test")))' "$ROOT/setup.cfg"
}
install_into_cache() {
    "$base" -m pip install --no-compile --constraint "$HERE/constraints.txt" --requirement <(requirements)
}

base=$(command -v "${PYTHON:-python3}" || true)
if [[ -f ${base%/bin/*}/base ]]; then # the .venv of this or another checkout: take what that stands on
    base=$(cat "${base%/bin/*}/base")
fi
if [[ -z ${ALFIRE_SETUP:-} && -n $base && $base != "$CACHE"/* ]] && has_firedrake "$base"; then
    way=
    say "using the Firedrake of $base"
else
    release=$(sed -n 's/^firedrake==//p' "$HERE/constraints.txt")
    installer=$(type -P micromamba mamba conda | head -n 1 || true)
    way=${way:-$([[ -n $installer ]] && echo conda || echo apt)}
    PATH=${PATH//"$VENV/bin:"/}
    if [[ $way == conda ]]; then
        STATE=$CACHE/firedrake-$release-conda-$ALFIRE_MPI-$(uname -m)
        [[ -n $installer || -e $STATE/done/conda ]] || refuse "this way needs micromamba, mamba or conda on the PATH"
        "$HERE/build_conda.sh" "$STATE" "$installer"
        base=$STATE/env/bin/python
    else
        STATE=$CACHE/firedrake-$release-$(. /etc/os-release && echo "$ID${VERSION_ID:-}")-$(uname -m)
        "$HERE/build_apt.sh" "$STATE"
        base=$STATE/venv/bin/python
    fi
    lock "$STATE/lock"
    once "packages-$( (requirements; cat "$HERE/constraints.txt") | sha256sum | cut -c1-8)" \
        "installing alfire's dependencies" install_into_cache
fi

link_checkout() {
    "$base" -m venv --without-pip "$VENV"
    echo "$base" >"$VENV/base"
    local site
    site=$("$VENV/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    # The checkout comes first, in case the base has an alfire of its own.
    echo "$ROOT" >"$site/firedrake-base.pth"
    (cd / && "$base" -c 'import os, sys
print(*(p for p in sys.path if os.path.isdir(p) and not p.startswith(os.path.dirname(os.__file__)) or p.endswith("-packages")), sep="\n")
for name, module in list(sys.modules.items()):
    if name.startswith("__editable__") and "alfire" not in name and hasattr(module, "install"):
        print(f"import {name}; {name}.install()")') >>"$site/firedrake-base.pth"
    if [[ -n $way ]]; then # the cache has every dependency, and setuptools
        "$VENV/bin/python" -m pip install --no-deps --no-build-isolation --editable "$ROOT"
        echo "$way $ALFIRE_MPI" >"$VENV/way"
    else
        "$VENV/bin/python" -m pip install --editable "$ROOT[test,maps,weather]" # pip must not replace the user's own Firedrake
        "$VENV/bin/python" -m pip install gmsh || true              # it has no wheel for some processors
    fi
    for tool in pip pytest mypy; do
        printf '#!/bin/sh\nexec "%s" -m %s "$@"\n' "$VENV/bin/python" "$tool" >"$VENV/bin/$tool"
        chmod +x "$VENV/bin/$tool"
    done
    printf '#!/bin/sh\nexec "%s" -c "%s" "$@"\n' "$VENV/bin/python" \
        "from importlinter.cli import lint_imports_command as main; main()" >"$VENV/bin/lint-imports"
    chmod +x "$VENV/bin/lint-imports"
    [[ -e $VENV/bin/ruff ]] || ln -s "$("$base" -c 'import ruff; print(ruff.find_ruff_bin())')" "$VENV/bin/ruff"
    cat "$HERE/activate.sh" >>"$VENV/bin/activate"
    # Compiled kernels are kept beside Firedrake, where other checkouts find them. Each node of a cluster may have
    # another processor, so the folder is chosen when Python starts.
    local kernels=$VENV/kernels
    if [[ $base == "$CACHE"/* ]]; then
        kernels=${base%/*/bin/python}/kernels
        echo "unset PETSC_DIR PETSC_ARCH" >>"$VENV/bin/activate"
    fi
    if [[ $way == conda ]]; then # its compilers and its mpiexec, for a shell and for a Python that no shell prepared
        printf 'export PATH=%q:%q:"$PATH" %s\n' "$VENV/bin" "${base%/*}" "${CONDA_COMPILERS[*]}" >>"$VENV/bin/activate"
        "$base" -c 'import sys
folder, names = sys.argv[1], dict(pair.split("=") for pair in sys.argv[2:])
print(f"import os; path = os.environ.get(\"PATH\", \"\"); "
      f"os.environ.update({names!r}, PATH=path if {folder!r} in path else {folder!r} + os.pathsep + path)")' \
            "${base%/*}" "${CONDA_COMPILERS[@]}" >"$site/compilers.pth"
    fi
    cp "$ROOT/alfire/support/processor.py" "$site/_alfire_processor.py"
    "$base" -c 'import sys; print(f"import _alfire_processor; _alfire_processor.use_cache({sys.argv[1]!r})")' \
        "$kernels" >"$site/kernels.pth"
}
warm_shape() {
    sed "s/rectangle/$1/" "$HERE/warm.toml" >"$VENV/warm/$1.toml"
    alfire solve "$VENV/warm/$1.toml" --output "$VENV/warm/$1" "${@:2}"
}
warm_modules() {
    python -c 'import hypothesis.strategies, meshio, netCDF4, pytest, scipy.optimize, xdist'
    [[ -z $way ]] || python -m compileall -q "$ROOT/alfire"
}
warm() {
    . "$VENV/bin/activate"
    # The cache's packages were installed without bytecode. Without it, every start would take twice as long.
    [[ -z $way ]] || unset PYTHONDONTWRITEBYTECODE
    mkdir "$VENV/warm"
    side_by_side "warm_shape rectangle" "warm_shape box --no-plots --no-estimate" warm_modules
    rm -r "$VENV/warm"
}

rm -rf "$VENV"
STATE=$VENV
run checkout "linking this checkout into .venv" link_checkout
untested=$("$VENV/bin/python" -c 'from alfire.compat.releases import untested_release; print(untested_release() or "")')
[[ -z $untested ]] || say "$untested"
"$VENV/bin/python" -c 'import gmsh' 2>/dev/null || say "Gmsh does not load, so drawings cannot be meshed; see docs/install.md"
run kernels "compiling the kernels that every run needs" warm
echo "$wanted" >"$VENV/ready"
say "ready. Activate it with: . .venv/bin/activate"
