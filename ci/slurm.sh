#!/usr/bin/env bash
# Optional: run examples/slurm.py on a one-node Slurm, and cancel its only job in the middle.
#
# Needs root and Debian's slurm-wlm. Everything binds to 127.0.0.1, in a network namespace that has
# only loopback. A PID namespace of its own ends every daemon when the script ends.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-.venv/bin/python}

if [[ ${1:-} != --inside ]]; then
  if ! command -v slurmctld >/dev/null; then
    echo "Slurm is missing: apt-get install --no-install-recommends slurm-wlm" >&2
    exit 1
  fi
  state=$(mktemp -d)
  trap 'rm -rf "$state"' EXIT
  timeout --foreground --signal KILL "${SECONDS_ALLOWED:-300}" \
    unshare --net --pid --fork --kill-child --mount-proc ci/slurm.sh --inside "$state"
  exit
fi

state=$2
node=$(hostname -s)
trap 'tail -n 20 "$state"/*.log "$state"/logs/* >&2' ERR
ip link set lo up
# Where 127.0.0.1 is the only address, the daemons do not come up.
ip address add 127.0.0.2/8 dev lo
chmod 755 "$state"
mkdir "$state/controller" "$state/node"
export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$node(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$state/munge.socket
SlurmUser=root
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName=$node NodeAddr=127.0.0.1 CPUs=2 RealMemory=4096
PartitionName=main Nodes=$node Default=YES State=UP
CONF

mungekey --create --keyfile "$state/munge.key"
munged --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
  --pid-file "$state/munged.pid" --log-file "$state/munged.log" --seed-file "$state/munged.seed"
slurmctld -D >"$state/slurmctld.log" 2>&1 &
slurmd -D >"$state/slurmd.log" 2>&1 &
for _ in {1..30}; do
  [[ $(sinfo --noheader --format %t) == idle ]] && break
  sleep 1
done
[[ $(sinfo --noheader --format %t) == idle ]]

"$python" - "$state/x.zarr" <<'PYTHON'
import sys, numpy as np, zarr
values = np.random.default_rng(0).normal(5, size=2**24).astype("float32")
zarr.create_array(sys.argv[1], data=values, chunks=(2**17,))
PYTHON

pieces() { find "$state" -name '*.npz' 2>/dev/null | wc -l; }
"$python" examples/slurm.py "$state/x.zarr" "$state/result.zarr" --queue main --jobs 1 --cores 1 \
  --memory 1GiB --minutes 10 --logs "$state/logs" --scratch "$state/it's a \$folder" &
run=$!
while (($(pieces) == 0)); do
  kill -0 "$run"
  sleep 0.02
done
scancel --signal KILL --full --state RUNNING --name dask-worker
echo "Cancelled the job with $(pieces) pieces done."
listening=$(ss --no-header --listening --tcp --numeric | awk '{print $4}')
wait "$run"

echo "Listening on:" $listening
[[ -z $(grep -v '^127\.0\.0\.1:' <<<"$listening" || true) ]]
[[ -d "$state/it's a \$folder" ]]
echo "Jobs started: $(find "$state/logs" -name '*.err' | wc -l)"
"$python" - "$state" <<'PYTHON'
import sys, xarray as xr, dask_mom as dm
stored = xr.open_zarr(f"{sys.argv[1]}/result.zarr", consolidated=False)
xr.testing.assert_equal(stored, dm.median_of_means(f"{sys.argv[1]}/x.zarr"))
print("The result from Slurm equals the one from threads.")
PYTHON
