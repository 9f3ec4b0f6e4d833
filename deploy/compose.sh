#!/usr/bin/env bash
# Docker Compose, new or old, on this deployment: deploy/compose.sh logs worker
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
if docker compose version >/dev/null 2>&1; then
  compose=(docker compose)
elif command -v docker-compose >/dev/null; then
  compose=(docker-compose)
else
  echo "error: Docker Compose is not installed. Install it, or run without Docker: make serve" >&2
  exit 2
fi
exec "${compose[@]}" --project-name resmooth --file "$here/compose.yaml" --env-file "$here/.env" "$@"
