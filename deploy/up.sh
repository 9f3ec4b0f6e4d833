#!/usr/bin/env bash
# What `make up` runs: configure, build, start, wait, and say how to sign in.
set -euo pipefail
here=$(dirname "$0")
"$here/configure.sh"
# Compose prefers the environment to the file, which has ARCHIVE as an absolute path.
unset ARCHIVE RESMOOTH_TOKEN POSTGRES_PASSWORD
recalled() { sed -n "s/^$1=//p" "$here/.env" | tail -n 1 | tr -d "'"; }

"$here/compose.sh" build
[ "$(recalled DASK_WORKERS)" != 0 ] || "$here/compose.sh" --profile dask rm --stop --force scheduler dask-worker
"$here/compose.sh" up --detach

ready="import urllib.request as r; r.urlopen('http://127.0.0.1:8000/ready')"
tries=0
until "$here/compose.sh" exec -T api python -c "$ready" >/dev/null 2>&1; do
  if ((++tries == 60)); then
    "$here/compose.sh" logs --tail 20 api >&2
    echo "error: the API did not become ready. Its log is above." >&2
    exit 1
  fi
  sleep 2
done

address=$(recalled RESMOOTH_PUBLIC_URL) bind=$(recalled BIND) port=$(recalled PORT)
archive=$(recalled ARCHIVE)
echo "resmooth is serving ${archive:-the demo archive} at ${address:-http://${bind:-127.0.0.1}:${port:-8000}}"
echo "Sign in with this token, which is kept in deploy/.env: $(recalled RESMOOTH_TOKEN)"
echo "Make one for each user: deploy/compose.sh exec api resmooth token create NAME"
