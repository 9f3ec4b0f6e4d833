#!/usr/bin/env bash
# Builds docker/Dockerfile, and runs inside_image.py in the result.
# ENGINE=docker or ENGINE=buildah; by default Docker, if its engine answers.
set -euo pipefail
cd "$(dirname "$0")/.."
image=localhost/resmooth:check
scratch=$(mktemp -d)
container=
trap '[ -z "$container" ] || buildah rm "$container" >/dev/null; rm -rf --one-file-system "$scratch"' EXIT

if [ -z "${ENGINE:-}" ]; then
  if docker info >/dev/null 2>&1; then ENGINE=docker; else ENGINE=buildah; fi
fi

# Without a registry to pull from, debootstrap makes what debian:bookworm-slim is made from.
make_base() {
  debootstrap --variant=minbase bookworm "$scratch/root" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"} >/dev/null
  rm -f "$scratch"/root/var/cache/apt/archives/*.deb
  if [ -n "${PIP_CERT:-}" ]; then # This machine's pip needs a certificate of its own.
    cp "$PIP_CERT" "$scratch/root/etc/pip.pem"
    printf '[global]\ncert = /etc/pip.pem\n' >"$scratch/root/etc/pip.conf"
  fi
  container=$(buildah from scratch)
  buildah add --quiet "$container" "$scratch/root" / >/dev/null
  buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
  buildah commit --quiet --rm "$container" "$1" >/dev/null
  container=
}

case $ENGINE in
docker)
  docker build ${BASE_IMAGE:+--build-arg "BASE_IMAGE=$BASE_IMAGE"} -f docker/Dockerfile -t "$image" .
  docker run --rm --interactive "$image" python - <docker/inside_image.py
  ;;
buildah)
  if [ -z "${BASE_IMAGE:-}" ]; then
    BASE_IMAGE=localhost/resmooth-base:bookworm
    buildah inspect --type image "$BASE_IMAGE" >/dev/null 2>&1 || make_base "$BASE_IMAGE"
  fi
  buildah rmi "$image" >/dev/null 2>&1 || true
  buildah bud --isolation chroot --pull-never --build-arg "BASE_IMAGE=$BASE_IMAGE" \
    -f docker/Dockerfile -t "$image" . >"$scratch/log" 2>&1 || { tail -n 40 "$scratch/log"; exit 1; }
  container=$(buildah from --pull-never "$image")
  buildah run --isolation chroot "$container" python - <docker/inside_image.py
  ;;
*)
  echo "error: ENGINE is '$ENGINE'. Set it to docker or buildah." >&2
  exit 2
  ;;
esac
