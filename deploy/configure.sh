#!/usr/bin/env bash
# Writes deploy/.env: secrets once, and any choices that are set in the environment.
set -euo pipefail
file=$(dirname "$0")/.env
umask 077
touch "$file"

refuse() {
  echo "error: $*" >&2
  exit 2
}
recalled() { sed -n "s/^$1=//p" "$file" | tail -n 1 | tr -d "'"; }
remember() {
  case $2 in *[\'\$]* | *$'\n'*) refuse "$1 holds a quote, a dollar or a line break. Leave it out." ;; esac
  { grep -v "^$1=" "$file" || true; echo "$1='$2'"; } >"$file.new"
  mv "$file.new" "$file"
}
secret() { od -An -tx1 -N32 /dev/urandom | tr -d ' \n'; }

[ -n "$(recalled POSTGRES_PASSWORD)" ] || remember POSTGRES_PASSWORD "$(secret)"
[ -n "$(recalled RESMOOTH_TOKEN)" ] || remember RESMOOTH_TOKEN "rsm_$(secret)"

if [ -n "${ARCHIVE:-}" ]; then
  # Docker would make an empty folder for a misspelt path, and take a bare name for a volume.
  [ -d "$ARCHIVE" ] || refuse "ARCHIVE: $ARCHIVE is no folder. Give the one that holds the archives."
  ARCHIVE=$(cd "$ARCHIVE" && pwd -P)
  case $ARCHIVE in *:*) refuse "ARCHIVE: Docker cannot mount a path with a colon. Rename it." ;; esac
fi
for name in ARCHIVE_GROUP PORT WORKERS DASK_WORKERS JOB_MEMORY_GB; do
  [[ ${!name:-0} =~ ^(0|[1-9][0-9]*)$ ]] || refuse "$name: '${!name}' is not a whole number."
done
for name in ARCHIVE ARCHIVE_GROUP BASE_IMAGE BIND PORT WORKERS DASK_WORKERS JOB_MEMORY_GB; do
  [ -z "${!name+set}" ] || remember "$name" "${!name}"
done

budget=$(recalled JOB_MEMORY_GB)
remember WORKER_MEMORY_GB $(((5 * ${budget:-2} + 3) / 4 + 1))
if [ "$(recalled DASK_WORKERS)" -gt 0 ] 2>/dev/null; then
  remember COMPOSE_PROFILES dask
  remember RESMOOTH_SCHEDULER tcp://scheduler:8786
elif [ "$(recalled COMPOSE_PROFILES)" = dask ]; then
  remember COMPOSE_PROFILES ""
  remember RESMOOTH_SCHEDULER ""
fi
