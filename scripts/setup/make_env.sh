#!/usr/bin/env bash
# Make .venv: a thin environment that holds this checkout and sees the packages of a Firedrake environment.
# That is the active one if it works, else the one in the cache, which is built when it is missing.
set -euo pipefail
HERE=$(cd "$(dirname "$0")" && pwd)
ROOT=$(cd "$HERE/../.." && pwd)
VENV=$ROOT/.venv
CACHE=${ALFIRE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/alfire}
. "$HERE/common.sh"
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1

wanted=$( (echo "$ROOT"; cat "$ROOT/setup.cfg" "$ROOT/alfire/support/processor.py" "$HERE"/*) | sha256sum | cut -c1-16)
if [[ $(cat "$VENV/ready" 2>/dev/null) == "$wanted" && -x $(cat "$VENV/base") ]]; then
    exit 0
fi

has_firedrake() {
    (cd / && "$1" -c 'import firedrake; assert firedrake.PETSc.Sys.hasExternalPackage("mumps")') >/dev/null 2>&1
}
# The dependencies of setup.cfg, with those of the tests.
requirements() {
    "$base" -c 'import configparser, sys
cfg = configparser.ConfigParser()
cfg.read(sys.argv[1])
print(cfg["options"]["install_requires"], cfg["options.extras_require"]["test"])' "$ROOT/setup.cfg"
}
install_into_cache() { "$base" -m pip install --constraint "$HERE/constraints.txt" --requirement <(requirements); }

base=$(command -v "${PYTHON:-python3}" || true)
if [[ -f ${base%/bin/*}/base ]]; then # the .venv of this or another checkout: take what that stands on
    base=$(cat "${base%/bin/*}/base")
fi
if [[ -n $base && $base != "$CACHE"/* ]] && has_firedrake "$base"; then
    say "using the Firedrake of $base"
else
    release=$(sed -n 's/^firedrake==//p' "$HERE/constraints.txt")
    STATE=$CACHE/firedrake-$release-$(. /etc/os-release && echo "$ID${VERSION_ID:-}")-$(uname -m)
    PATH=${PATH//"$VENV/bin:"/} "$HERE/build_firedrake.sh" "$STATE"
    base=$STATE/venv/bin/python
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
    "$VENV/bin/python" -m pip install --editable "$ROOT[test]"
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
        kernels=${base%/venv/*}/kernels
        echo "unset PETSC_DIR PETSC_ARCH" >>"$VENV/bin/activate"
    fi
    cp "$ROOT/alfire/support/processor.py" "$site/_alfire_processor.py"
    "$base" -c 'import sys; print(f"import _alfire_processor; _alfire_processor.use_cache({sys.argv[1]!r})")' \
        "$kernels" >"$site/kernels.pth"
}
rm -rf "$VENV"
STATE=$VENV
run checkout "linking this checkout into .venv" link_checkout
echo "$wanted" >"$VENV/ready"
say "ready. Activate it with: . .venv/bin/activate"
