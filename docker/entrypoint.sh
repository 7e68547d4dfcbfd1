#!/bin/sh
# Runs `softsense` with the image's kernels. They are compiled through this script too.
set -eu

has_x86_64_v3() {
    for flag in avx2 fma bmi1 bmi2 f16c movbe abm xsave; do
        grep -qw "$flag" /proc/cpuinfo || return 1
    done
}

# numba uses a kernel only for the processor name and features that it was compiled for, and runs
# it without asking whether this processor can. The name implies its features.
if [ -z "${NUMBA_CPU_NAME:-}" ]; then
    if has_x86_64_v3; then NUMBA_CPU_NAME=x86-64-v3; else NUMBA_CPU_NAME=generic; fi
fi
export NUMBA_CPU_NAME NUMBA_CPU_FEATURES="${NUMBA_CPU_FEATURES:-}"

# numba passes over a cache that it cannot write to.
if [ -d /opt/softsense/kernels ]; then
    if ! { mkdir -p "$NUMBA_CACHE_DIR" && cp -R /opt/softsense/kernels/. "$NUMBA_CACHE_DIR"; }; then
        echo "$NUMBA_CACHE_DIR cannot be written. Mount a tmpfs on /tmp." >&2
        exit 1
    fi
fi

exec softsense "$@"
