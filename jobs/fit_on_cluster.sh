#!/bin/sh
# Start `dask scheduler` and `dask worker`, run `dclbm fit` on them, and stop them.
#
#   jobs/fit_on_cluster.sh events.csv -k 8 -l 10 --out result
#
# All listen on this machine's loopback only. For several machines, run the worker's line on each,
# give each --host its machine's address, and keep the scheduler file and the data where all see
# them. Whoever can reach a scheduler can run code on its workers: use conf/tls.yaml there.
set -eu

: "${WORKERS:=2}" "${MEMORY_LIMIT:=2GiB}" "${PROTOCOL:=tcp}"
folder=$(mktemp -d)
file=$folder/scheduler.json
workers=

dask scheduler --scheduler-file "$file" --protocol "$PROTOCOL" \
    --host 127.0.0.1 --port 0 --dashboard-address 127.0.0.1:0 2>"$folder/scheduler.log" &
scheduler=$!

stop() {
    for process in $workers $scheduler; do
        kill "$process" 2>/dev/null && wait "$process" || true
    done
    rm -r "$folder"
}
trap stop EXIT
trap 'exit 1' INT TERM

until [ -s "$file" ]; do
    kill -0 "$scheduler" 2>/dev/null || { cat "$folder/scheduler.log" >&2; exit 1; }
    sleep 1
done

DASK_LOGGING__DISTRIBUTED=warning dask worker --scheduler-file "$file" --protocol "$PROTOCOL" \
    --host 127.0.0.1 --dashboard-address 127.0.0.1:0 \
    --nworkers "$WORKERS" --nthreads 1 --memory-limit "$MEMORY_LIMIT" &
workers=$!

dclbm fit "$@" --scheduler "$file"
