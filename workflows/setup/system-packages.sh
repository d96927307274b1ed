#!/usr/bin/env bash
# usage: system-packages.sh PACKAGE...
# Install Debian packages. Where that is not possible, print the command to run, and fail.
set -euo pipefail

run_as_root() {
  if [ "$EUID" = 0 ]; then
    "$@"
  elif ! command -v sudo >/dev/null; then
    return 1
  elif [ -t 0 ]; then
    sudo "$@"
  else
    sudo -n "$@"
  fi
}

if command -v apt-get >/dev/null && run_as_root true; then
  echo "Installing system packages: $*"
  run_as_root apt-get update -qq || true # the other sources may suffice if one is unreachable
  run_as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@" && exit
fi

cat >&2 <<END
System packages are missing, and could not be installed from here.
On Debian or Ubuntu, have an administrator run this, and then try again:

    sudo apt-get update && sudo apt-get install $*

For other systems, cluster modules, and conda (which needs no root), see docs/install.md.
END
exit 1
