#!/usr/bin/env bash
# Installs a wheel and a git URL of the last commit into clean environments, and tries each.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

for kind in wheel git; do
  "${PYTHON:-python3}" -m venv "$kind"
  if [ "$kind" = wheel ]; then
    "$kind/bin/pip" wheel --quiet --no-deps --wheel-dir dist "$root"
    "$kind/bin/pip" install --quiet dist/*.whl
  else
    "$kind/bin/pip" install --quiet "git+file://$root"
  fi
  "$kind/bin/dask-mom" demo --keep "$kind.zarr"
  # Without its extra, a feature must say which one it needs.
  if message=$("$kind/bin/dask-mom" estimate "$kind.zarr" --output result.nc 2>&1); then exit 1; fi
  grep "'netcdf' extra" <<<"$message"
done
