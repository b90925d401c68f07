#!/usr/bin/env bash
# Scans on machines that you reach by SSH and that share this folder and this Python. All traffic uses TLS.
# Usage: ssh.sh "HOST..." CATALOG [OPTIONS of lensscan scan]
#   LISTEN   this machine's name or address, as the hosts reach it (default: its host name)
#   WORKERS  processes on each host (default: one for each of its cores)
set -euo pipefail
read -ra hosts <<<"${1:?Usage: ssh.sh \"HOST...\" CATALOG [OPTIONS]}"
shift
python=$(command -v python)
folder=$(mktemp -d "$PWD/.lensscan-ssh.XXXXXX")
pids=()
stop() {
  kill "${pids[@]}" 2>/dev/null || true  # the workers leave with their scheduler
  wait || true
  rm -rf "$folder"
}
trap stop EXIT

"$(dirname "$0")/certificates.sh" "$folder/tls"
tls=(--tls-ca-file "$folder/tls/ca.pem" --tls-cert "$folder/tls/cert.pem" --tls-key "$folder/tls/key.pem")
"$python" -m distributed.cli.dask_scheduler --protocol tls --host "${LISTEN:-$(hostname)}" --port 0 "${tls[@]}" \
  --dashboard-address 127.0.0.1:8787 --scheduler-file "$folder/scheduler.json" 2>lensscan-scheduler.log &
pids+=($!)
until [ -s "$folder/scheduler.json" ]; do
  kill -0 "${pids[0]}" 2>/dev/null || { echo "The scheduler did not start: see lensscan-scheduler.log" >&2; exit 1; }
  sleep 0.2
done

worker=$(printf '%q ' "$python" -m distributed.cli.dask_worker --scheduler-file "$folder/scheduler.json" \
  --protocol tls "${tls[@]}" --nthreads 1 --memory-limit 0 --no-dashboard --death-timeout 60)
for host in "${hosts[@]}"; do
  # shellcheck disable=SC2029  # $(nproc) is left for the host
  ssh -n -o BatchMode=yes "$host" "$worker --nworkers ${WORKERS:-\$(nproc)}" >"lensscan-$host.log" 2>&1 &
  pids+=($!)
done

"$python" -m lensscan scan "$@" --scheduler "$folder/scheduler.json" "${tls[@]}"
