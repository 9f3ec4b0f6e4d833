# `make up` starts this, with the secrets and choices that it keeps in deploy/.env.

x-resmooth: &resmooth
  image: localhost/resmooth:latest
  pull_policy: never
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  group_add: ["${ARCHIVE_GROUP:-10001}"]
  # Time to finish open requests, stop a job's process and hand the job back.
  stop_grace_period: 45s
  logging: &rotated
    driver: json-file
    options: {max-size: 20m, max-file: "5"}

# Dask's workers must see both folders under the same paths as resmooth's.
x-folders: &folders
  - ${ARCHIVE:-demo}:/data:ro
  - results:/state

x-database: &database
  RESMOOTH_DATABASE_URL: postgresql://resmooth:${POSTGRES_PASSWORD:?run make up first}@postgres:5432/resmooth

# An empty value leaves a setting at its default.
x-settings: &settings
  <<: *database
  RESMOOTH_DATA: /data
  RESMOOTH_STATE: /state
  RESMOOTH_MAX_MEMORY: ${JOB_MEMORY_GB:-2}GB
  RESMOOTH_MAX_CORES: ${RESMOOTH_MAX_CORES:-}
  RESMOOTH_ALLOW_URLS: ${RESMOOTH_ALLOW_URLS:-}
  RESMOOTH_TIME_LIMIT: ${RESMOOTH_TIME_LIMIT:-}
  RESMOOTH_MAX_ATTEMPTS: ${RESMOOTH_MAX_ATTEMPTS:-}
  RESMOOTH_RETRY_DELAY: ${RESMOOTH_RETRY_DELAY:-}
  RESMOOTH_LEASE: ${RESMOOTH_LEASE:-}
  RESMOOTH_KEEP_RESULTS: ${RESMOOTH_KEEP_RESULTS:-}
  RESMOOTH_LOG_FORMAT: ${RESMOOTH_LOG_FORMAT:-}

x-prepared: &prepared
  migrate: {condition: service_completed_successfully}
  demo: {condition: service_completed_successfully}

x-checked: &checked
  interval: 5s
  timeout: 10s
  retries: 6
  start_period: 60s

services:
  postgres:
    image: postgres:15-bookworm
    restart: unless-stopped
    environment:
      POSTGRES_USER: resmooth
      POSTGRES_DB: resmooth
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run make up first}
    volumes: ["database:/var/lib/postgresql/data"]
    networks: [database]
    mem_limit: 1g
    stop_grace_period: 45s
    logging: *rotated
    healthcheck:
      <<: *checked
      # Over TCP: while the image sets a database up, a passing server answers on the socket.
      test: [CMD, pg_isready, -h, 127.0.0.1, -p, "5432", -U, resmooth]

  migrate:
    <<: *resmooth
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
    command: [resmooth, migrate]
    restart: "no"
    environment: *database
    networks: [database]
    mem_limit: 512m
    depends_on:
      postgres: {condition: service_healthy}

  # Makes the demo's archive, once, if there is no other.
  demo:
    <<: *resmooth
    command: [sh, -c, 'test -n "$$ARCHIVE" || test -d /data/smoothed || resmooth demo /data']
    restart: "no"
    environment:
      ARCHIVE: ${ARCHIVE:-}
    volumes: ["demo:/data"]
    network_mode: none
    mem_limit: 1g

  api:
    <<: *resmooth
    command: [resmooth, serve, --no-worker, --host, 0.0.0.0, --port, "8000"]
    environment:
      <<: *settings
      RESMOOTH_TOKEN: ${RESMOOTH_TOKEN:?run make up first}
      RESMOOTH_PUBLIC_URL: ${RESMOOTH_PUBLIC_URL:-}
      RESMOOTH_TRUSTED_PROXIES: ${RESMOOTH_TRUSTED_PROXIES:-}
      RESMOOTH_LINK_LIFETIME: ${RESMOOTH_LINK_LIFETIME:-}
      RESMOOTH_MAX_BODY: ${RESMOOTH_MAX_BODY:-}
      RESMOOTH_MAX_QUEUED: ${RESMOOTH_MAX_QUEUED:-}
      RESMOOTH_RATE_LIMIT: ${RESMOOTH_RATE_LIMIT:-}
    ports: ["${BIND:-127.0.0.1}:${PORT:-8000}:8000"]
    volumes: *folders
    networks: [outside, database]
    mem_limit: 1g
    depends_on: *prepared
    healthcheck:
      <<: *checked
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/ready')"]

  worker:
    <<: *resmooth
    command: [resmooth, worker, --health-file, /tmp/alive]
    environment:
      <<: *settings
      RESMOOTH_SCHEDULER: ${RESMOOTH_SCHEDULER:-}
    deploy:
      replicas: ${WORKERS:-2}
    volumes: *folders
    networks: [outside, database, dask]
    # `make up` keeps this at 1.25 times a job's budget, and 1 GB for the worker and a check.
    mem_limit: ${WORKER_MEMORY_GB:-4}g
    depends_on: *prepared
    healthcheck:
      <<: *checked
      test: [CMD-SHELL, "find /tmp/alive -mmin -1 | grep -q ."]

  scheduler:
    <<: *resmooth
    profiles: [dask]
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --no-dashboard,
              --dashboard-address, "127.0.0.1:8787"]
    networks: [dask]
    mem_limit: 2g
    healthcheck:
      <<: *checked
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8787/health')"]

  # One thread each, because a job's memory budget is then also the container's.
  dask-worker:
    <<: *resmooth
    profiles: [dask]
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --no-nanny, --no-dashboard,
              --memory-limit, "${WORKER_MEMORY_GB:-4}GB", --dashboard-address, "127.0.0.1:8790"]
    deploy:
      replicas: ${DASK_WORKERS:-2}
    volumes: *folders
    networks: [dask]
    mem_limit: ${WORKER_MEMORY_GB:-4}g
    depends_on:
      scheduler: {condition: service_healthy}
      demo: {condition: service_completed_successfully}
    healthcheck:
      <<: *checked
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8790/health')"]

networks:
  outside: {}
  database: {internal: true}
  # Whoever reaches a Dask scheduler can run code on its workers, so the API is not on this one.
  dask: {internal: true}

volumes:
  database: {}
  results: {}
  demo: {}
