#!/bin/sh
# Runs a command with the kernels that were compiled when the image was built.
set -eu

# Numba reuses code only for the same CPU name, so name one that every host can run.
# x86-64-v2 is the oldest level with a popcount instruction.
case "$(uname -m)" in
    x86_64) baseline=x86-64-v2 ;;
    *) baseline=generic ;;
esac
export NUMBA_CPU_NAME="${NUMBA_CPU_NAME:-$baseline}" NUMBA_CPU_FEATURES="${NUMBA_CPU_FEATURES:-}"

# Numba refuses a cache that it cannot write to, even for reading, and the root may be read-only.
if [ -z "${NUMBA_CACHE_DIR:-}" ]; then
    export NUMBA_CACHE_DIR="${TMPDIR:-/tmp}/vos-kernels"
    mkdir -p "$NUMBA_CACHE_DIR"
    cp -R "$COMPILED_KERNELS/." "$NUMBA_CACHE_DIR"
fi

exec "$@"
