# Logged, resumable steps for the set-up scripts. Source it with STATE set to a directory.

say() { printf 'alfire set-up: %s\n' "$*"; }

# Hold the lock file $1 until the calling script ends, so that two set-ups never share a directory.
lock() {
    exec 9>"$1"
    flock -n 9 || { say "waiting for another set-up to finish"; flock 9; }
}

# run NAME TITLE COMMAND...: run a command into NAME's log, with a heartbeat; on failure name both.
run() {
    local name=$1 title=$2 log="$STATE/logs/$1.log" start=$SECONDS beat status
    shift 2
    mkdir -p "$STATE/logs"
    say "$title"
    (
        exec 9>&-
        for ((tick = 1; ; tick++)); do
            sleep 1
            kill -0 $$ 2>/dev/null || exit
            ((tick % 30)) || say "  ... $name, $((SECONDS - start)) s"
        done
    ) &
    beat=$!
    set +e
    (set -e; "$@") >"$log" 2>&1
    status=$?
    set -e
    kill "$beat" 2>/dev/null || true
    wait "$beat" 2>/dev/null || true
    if ((status)); then
        tail -n 20 "$log" >&2
        say "step '$name' failed. Its log is $log. Run the same command again to continue from here." >&2
        exit 1
    fi
}

# once NAME TITLE COMMAND...: like run, but skipped when it has finished before.
once() {
    [[ -e "$STATE/done/$1" ]] && return
    run "$@"
    mkdir -p "$STATE/done"
    touch "$STATE/done/$1"
}

# side_by_side COMMAND...: run each command at once. It fails, when all have ended, if one of them did.
side_by_side() {
    local command job jobs=() status=0
    for command in "$@"; do
        $command &
        jobs+=($!)
    done
    for job in "${jobs[@]}"; do
        wait "$job" || status=$?
    done
    return "$status"
}

# nproc obeys OMP_NUM_THREADS, which is 1 wherever alfire runs.
CORES=$(env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc)

# The name of a file that has setuptools compile extensions side by side.
parallel_setuptools() {
    printf '[build_ext]\nparallel = %s\n' "$CORES" >"$STATE/setuptools.cfg"
    echo "$STATE/setuptools.cfg"
}

# PyOP2 knows GCC only by these names. Under conda's own it would link without -shared.
CONDA_COMPILERS=(OMPI_CC=gcc OMPI_CXX=g++ OMPI_FC=gfortran MPICH_CC=gcc MPICH_CXX=g++ MPICH_FC=gfortran)
