#!/usr/bin/env bash
# usage: environment.sh [test]
# Bring .venv up to date, with the test tools if asked. The Makefile calls this before every
# target, so each step keeps a digest of what it depends on, and runs only when that changes.
set -euo pipefail
cd "$(dirname "$0")/../.."

pinned_version=$(<.python-version)
extra=${1:-}
stamps=.venv/stamps

is_current() { [ "$(cat "$stamps/$1" 2>/dev/null)" = "$2" ]; }
record_stamp() { mkdir -p "$stamps" && echo "$2" >"$stamps/$1"; }
run_silently() { "$@" >/dev/null 2>&1; }
pip_install() { .venv/bin/python -m pip install --quiet --disable-pip-version-check "$@"; }
is_installed() {
  run_silently .venv/bin/python -I -c \
    'import importlib.util, sys; sys.exit(not importlib.util.find_spec(sys.argv[1]))' "$1"
}

# usage: resolve_python COMMAND ==|>=
# Print the interpreter's real path if its version compares so with .python-version. The command
# is executed, because a pyenv shim can exist and fail.
resolve_python() {
  "$1" -c "import os, sys
sys.version_info[:2] $2 (${pinned_version/./, }) or sys.exit(1)
print(os.path.realpath(sys.executable))" 2>/dev/null
}

get_python_version() { "$1" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null; }

# A newer Python may lack wheels of the dependencies, so it is used only if PYTHON names it, or if
# .venv already contains a complete installation with it.
find_python() {
  if [ -n "${PYTHON:-}" ]; then
    resolve_python "$PYTHON" '>=' && return
    echo "Ignoring PYTHON=$PYTHON, which does not run Python $pinned_version or newer." >&2
  fi
  [ -f "$stamps/package" ] && resolve_python .venv/bin/python '>=' && return
  resolve_python "python$pinned_version" == && return
  resolve_python python3 == && return
  if run_silently command -v uv; then
    run_silently uv python find --system "$pinned_version" || uv python install "$pinned_version" >&2
    resolve_python "$(uv python find --system "$pinned_version")" == && return
  fi
  cat >&2 <<END
Python $pinned_version was not found. Do one of these, and try again:
  - install python$pinned_version, or load its module;
  - install uv (pipx install uv), which make then uses to download it;
  - name the interpreter: make PYTHON=/path/to/python$pinned_version
END
  return 1
}

# usage: can_link SOURCE [LIBRARY...]
can_link() {
  # shellcheck disable=SC2086 # these variables must be split into words
  echo "$1" | run_silently ${CC:-gcc} ${CPPFLAGS:-} ${CFLAGS:-} -fopenmp -x c - ${LDFLAGS:-} \
    -o /dev/null "${@:2}"
}

# Tests each tool instead of querying dpkg, so that modules and conda are detected too.
list_missing_packages() {
  run_silently "$python" -c 'import ensurepip' || echo "python$python_version-venv"
  run_silently "$python" -c 'import sysconfig; open(sysconfig.get_path("include") + "/Python.h")' ||
    echo "python$python_version-dev"
  run_silently command -v make || echo make
  can_link $'#include <omp.h>\nint main(void) { return omp_get_max_threads(); }' || echo gcc libc6-dev
  can_link 'int fftw_init_threads(void); int main(void) { return fftw_init_threads(); }' \
    ${FFTW_ROOT:+"-L$FFTW_ROOT/lib" "-L$FFTW_ROOT/lib64"} -lfftw3_omp -lfftw3 -lm ||
    echo libfftw3-dev
}

require_system_packages() {
  local missing
  missing=$(list_missing_packages)
  # shellcheck disable=SC2086 # one word for each package
  [ -z "$missing" ] || bash workflows/setup/system-packages.sh $missing
}

create_environment() {
  # An environment stops working when its directory moves or its interpreter is removed.
  local stamp
  stamp="$python_version $(pwd -P)"
  if is_current environment "$stamp" && is_installed pip; then return; fi
  require_system_packages
  if [ -d "$stamps" ]; then
    rm -rf .venv
  elif [ -e .venv/bin/python ] && [ "$(get_python_version .venv/bin/python)" != "$python_version" ]; then
    echo ".venv was not created by make, and is not Python $python_version. Move it, and try again." >&2
    exit 1
  fi
  echo "Creating .venv with Python $python_version"
  "$python" -m venv .venv
  record_stamp environment "$stamp"
}

# SHTns compiles for the CPU that builds it. So it never comes from pip's cache, and is built again
# when the directory is used on another kind of CPU.
build_shtns() {
  local requirement cpu_flags stamp log
  requirement=$(grep -oE 'shtns>=[^"]+' pyproject.toml)
  cpu_flags=$(grep -m1 -E '^(flags|Features)' /proc/cpuinfo 2>/dev/null |
    grep -oE '\b(sse|ssse|avx|fma|bmi|asimd|sve)\w*' | sort | cksum || true)
  stamp="$requirement $cpu_flags"
  if is_current shtns "$stamp" && is_installed shtns; then return; fi
  require_system_packages
  echo "Building SHTns for this CPU (about a minute)"
  # The RPATH lets the module load an FFTW from FFTW_ROOT. SHTns itself ignores CC.
  local options=(USE_CUDA=OFF USE_HIP=OFF USE_OPENMP=ON CMAKE_INSTALL_RPATH_USE_LINK_PATH=ON)
  [ -z "${CC:-}" ] || options+=("CMAKE_C_COMPILER=\"${CC// /;}\"")
  if ! log=$(pip_install --force-reinstall --no-deps --no-cache-dir --no-binary shtns \
    "${options[@]/#/--config-settings=override=cmake.options.}" "$requirement" 2>&1); then
    echo "$log" >&2
    [[ $log != *"Could NOT find FFTW"* ]] ||
      echo "Set FFTW_ROOT to the prefix that contains include/fftw3.h and lib/libfftw3_omp." >&2
    exit 1
  fi
  record_stamp shtns "$stamp"
}

# The installation links to each source file, so edits need no step here, but new files do.
install_package() {
  local build_digest source_digest
  build_digest=$(cat pyproject.toml setup.py | cksum)
  source_digest=$({
    echo "$build_digest"
    find core sweep workflows cluster_profiles -name __pycache__ -prune -o -name '.*' -prune \
      -o -type f ! -name '*.so' -print | LC_ALL=C sort
    cat core/kernels/*.[ch]
  } | cksum)
  if is_current package "$source_digest" && is_installed spreadlayer.core._kernels &&
    { [ -z "$extra" ] || is_current "extra-$extra" "$build_digest"; }; then return; fi
  require_system_packages
  echo "Installing spreadlayer${extra:+ and its $extra tools} into .venv"
  pip_install --editable ".${extra:+[$extra]}" --config-settings editable_mode=strict
  record_stamp package "$source_digest"
  [ -z "$extra" ] || record_stamp "extra-$extra" "$build_digest"
}

python=$(find_python)
python_version=$(get_python_version "$python")
create_environment
build_shtns
install_package
