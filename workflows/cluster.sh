#!/usr/bin/env bash
# A scheduler and two workers on this machine, and a study on them. Arguments go to `cyclogrid run`.
# On several machines, give the scheduler an address that the others reach, and start the workers there.
set -euo pipefail
cd "$(dirname "$0")/.."

contact=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null; wait; rm -r "$contact"' EXIT
common=(--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file "$contact/file")
export DASK_LOGGING__DISTRIBUTED=error

dask scheduler --port 0 "${common[@]}" &
scheduler=$!
dask worker --nworkers 2 --nthreads 1 --memory-limit 2GiB "${common[@]}" &
until [ -s "$contact/file" ]; do kill -0 "$scheduler"; sleep 0.5; done

address=$(grep -o 'tcp://[0-9.:]*' "$contact/file")
cyclogrid run --config workflows/cluster.toml --scheduler "$address" "$@"
