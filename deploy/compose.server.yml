# The server of a fleet. Robots dial port 7702.
#   loopline keys init
#   KEYS_UID=$(id -u) docker compose --env-file keys/redis.env -f deploy/compose.server.yml up --build --scale loops=2
# Clouds stay in Redis, where detectors on any host reach them, unless the STORAGE_ variables name a bucket.
x-settings: &settings
  LOOPLINE_NETWORK__REDIS: redis://:${REDIS_PASSWORD}@redis:6379
  LOOPLINE_NETWORK__QUERIES: tcp://maps:7703
  LOOPLINE_SECURITY__KEYS: /keys
  LOOPLINE_STORAGE__URL: ${STORAGE_URL:-null} # s3://BUCKET/PREFIX
  LOOPLINE_STORAGE__ENDPOINT: ${STORAGE_ENDPOINT:-null}
  LOOPLINE_STORAGE__REGION: ${STORAGE_REGION:-null}
  LOOPLINE_STORAGE__ACCESS_KEY: ${STORAGE_ACCESS_KEY:-null}
  LOOPLINE_STORAGE__SECRET_KEY: ${STORAGE_SECRET_KEY:-null}

x-loopline: &loopline
  image: loopline
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  environment: *settings
  user: "${KEYS_UID:-1000}:0" # whoever owns the keys
  volumes: ["${KEYS:-../keys/server}:/keys:ro"]

x-check: &check
  interval: 10s
  timeout: 10s
  start_period: 180s

services:
  redis:
    image: redis:7-bookworm
    restart: unless-stopped
    command: redis-server --appendonly yes --appendfsync always --maxmemory-policy noeviction --requirepass ${REDIS_PASSWORD:?use --env-file keys/redis.env}
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD}
    ports: ["${REDIS_ADDRESS:-127.0.0.1}:6379:6379"] # give it the server's address if detectors run elsewhere
    volumes: ["store:/data"]
    healthcheck:
      test: redis-cli ping | grep -q PONG
      interval: 5s

  maps:
    <<: *loopline
    command: [service, maps]
    environment:
      <<: *settings
      LOOPLINE_NETWORK__UPLINK: tcp://0.0.0.0:7702
      LOOPLINE_NETWORK__QUERIES: tcp://0.0.0.0:7703
    healthcheck:
      <<: *check
      test: [CMD, loopline, service, maps, --check]
    ports: ["7702:7702"]

  loops:
    <<: *loopline
    command: [service, loops]
    healthcheck:
      <<: *check
      test: [CMD, loopline, service, loops, --check]

  graph:
    <<: *loopline
    command: [service, graph]
    healthcheck:
      <<: *check
      test: [CMD, loopline, service, graph, --check]

  gateway:
    <<: *loopline
    command: [service, gateway]
    environment:
      <<: *settings
      LOOPLINE_NETWORK__HTTP_HOST: 0.0.0.0
    healthcheck:
      <<: *check
      test: [CMD, loopline, service, gateway, --check]
    ports: ["8080:8080"]

volumes:
  store:
