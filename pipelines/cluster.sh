#!/usr/bin/env bash
# Run a job on a Dask cluster: pipelines/cluster.sh JOB.toml [ADDRESS]
#
# As it stands, this starts a scheduler and two workers on loopback. For several machines, give this
# machine's ADDRESS on a private network, and run the `dask worker` line on each with its own --host. All need
# the same rs-covgmm, and the inputs and `out` under the same paths. Dask runs any code that reaches its ports.
set -euo pipefail

host=${2:-127.0.0.1}
port=${PORT:-8786}
local_only=(--no-dashboard --dashboard-address 127.0.0.1:0)
trap 'kill $(jobs -p); wait' EXIT

dask scheduler --host "$host" --port "$port" "${local_only[@]}" &
# One thread is one scene at a time. Allow each about 1 GB.
dask worker "tcp://$host:$port" --host "$host" --nworkers 2 --nthreads 1 "${local_only[@]}" &

rs-covgmm batch "$1" --scheduler "tcp://$host:$port"
