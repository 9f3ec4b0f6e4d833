# shellcheck shell=bash
# The tests start PostgreSQL, nginx and Chromium themselves. Here, a missing one is a failure.
export TESTS_MUST_NOT_SKIP_PROGRAMS=1
make lint-deployment
make test-faults test-deployment
"${as_root[@]}" env ENGINE=buildah docker/check-image.sh
