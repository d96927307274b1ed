#!/usr/bin/env bash
# Install spreadlayer into build/conda from environment.yml, and use it as a new user would. The
# environment is kept, and a second call installs only spreadlayer, unless environment.yml changed.
set -euo pipefail
cd "$(dirname "$0")/../.."

prefix=$PWD/build/conda
export PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
unset PYTHONPATH
rm -rf build/lib.* build/temp.* # pip would pack the files of an earlier build too

# usage: run_smoke_test RUNNER...
run_smoke_test() {
  local study=$prefix/study
  rm -rf "$study"
  "$@" spreadlayer init "$study"
  (
    cd "$study"
    printf '%s\n' 'output: out' 'resolution: 16' 'duration: 0.02' 'mdot: [1.0e-3, 2.0e-3]' >campaign.yaml
    "$@" spreadlayer doctor
    "$@" spreadlayer sweep campaign.yaml
    test "$(grep -c ,complete, out/runs.csv)" = 2
    cat >curve.py <<'END'
import numpy as np
from astropy.table import Table

time = np.arange(20_000) / 10_000
rate = 1 + 0.1 * np.sin(2 * np.pi * 800 * time) + np.random.default_rng(0).normal(0, 0.01, len(time))
Table({"TIME": time, "RATE": rate}, units=["s", None]).write("curve.fits")
END
    "$@" python curve.py
    "$@" spreadlayer timing curve.fits >timing.txt
    grep -qE ",(800\.0|799\.9)" timing.txt
  )
}

conda=${CONDA:-$(command -v conda || command -v micromamba || true)}
if [ -z "$conda" ]; then
  echo "Neither conda nor micromamba is on PATH. Name one: make test-conda CONDA=/path/to/conda" >&2
  exit 1
fi
environment_digest=$({ echo "$conda" && cat environment.yml; } | cksum)
if [ "$(cat "$prefix/environment_digest" 2>/dev/null)" = "$environment_digest" ]; then
  "$conda" run --prefix "$prefix" python -m pip install --quiet .
else
  rm -rf "$prefix"
  "$conda" env create --quiet --yes --prefix "$prefix" --file environment.yml
  echo "$environment_digest" >"$prefix/environment_digest"
fi
run_smoke_test "$conda" run --prefix "$prefix"
echo "spreadlayer works in $prefix"
