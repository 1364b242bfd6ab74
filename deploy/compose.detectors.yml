# More loop detectors, on any host that reaches the server's Redis. They need its password and no key.
#   SERVER=server.example docker compose --env-file redis.env -f deploy/compose.detectors.yml up --build --scale loops=4
# If the server has a bucket, they need its two keys as well. They learn its address from Redis.
x-settings: &settings
  LOOPLINE_NETWORK__REDIS: redis://:${REDIS_PASSWORD:?use --env-file redis.env}@${SERVER:?the server's host}:6379
  LOOPLINE_STORAGE__ACCESS_KEY: ${STORAGE_ACCESS_KEY:-null}
  LOOPLINE_STORAGE__SECRET_KEY: ${STORAGE_SECRET_KEY:-null}

x-loopline: &loopline
  image: loopline
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  environment: *settings

x-check: &check
  interval: 10s
  timeout: 10s
  start_period: 180s

services:
  loops:
    <<: *loopline
    command: [service, loops]
    healthcheck:
      <<: *check
      test: [CMD, loopline, service, loops, --check]
