#!/usr/bin/env bash
# From station files in a bucket to results in the same bucket. No machine needs a shared disk.
#
#     workflows/bucket.sh s3://my-bucket/study [options of `cyclogrid run`]
#
# The files lie under stations/. Set SCHEDULER to a Dask scheduler's address to work on a cluster.
# Keys come from the storage library's own configuration, such as AWS_ACCESS_KEY_ID or ~/.aws/credentials.
set -euo pipefail
root=${1:?Give the URL of the folder that holds stations/}
shift

cyclogrid ingest "$root/stations" --out "$root/network.zarr" ${SCHEDULER:+--scheduler "$SCHEDULER"}
cyclogrid run "$root/network.zarr" --out "$root/results" ${SCHEDULER:+--scheduler "$SCHEDULER"} "$@"
