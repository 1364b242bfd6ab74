# Everything on one host. The viewer is at http://127.0.0.1:8080.
#   DATA=/folder/of/recordings INPUT=drive.bag docker compose up --build --scale loops=2
x-settings: &settings
  LOOPLINE_NETWORK__REDIS: redis://redis:6379
  LOOPLINE_NETWORK__SENSORS: tcp://odometry:7701
  LOOPLINE_NETWORK__UPLINK: tcp://maps:7702
  LOOPLINE_NETWORK__QUERIES: tcp://maps:7703
  LOOPLINE_SECURITY__ALLOW_OPEN: "true" # only the gateway leaves this file's private network, and only to loopback

x-loopline: &loopline
  image: loopline
  build:
    context: .
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  environment: *settings
  volumes: ["clouds:/var/lib/loopline"] # older clouds, which the server's services all read

x-check: &check
  interval: 10s
  timeout: 10s
  start_period: 180s

services:
  redis:
    image: redis:7-bookworm
    restart: unless-stopped
    command: redis-server --appendonly yes --appendfsync always --maxmemory-policy noeviction --protected-mode no
    volumes: ["store:/data"]
    healthcheck:
      test: redis-cli ping | grep -q PONG
      interval: 5s

  ingest:
    <<: *loopline
    command: [service, ingest]
    environment:
      <<: *settings
      LOOPLINE_INPUT__PATH: /data/${INPUT:-}
    healthcheck:
      <<: *check
      test: [CMD, loopline, service, ingest, --check]
    restart: "no" # a recording is mapped once
    volumes: ["${DATA:-./data}:/data:ro"]

  odometry:
    <<: *loopline
    command: [service, odometry]
    environment:
      <<: *settings
      LOOPLINE_NETWORK__SENSORS: tcp://0.0.0.0:7701
      LOOPLINE_SPOOL__FOLDER: /var/lib/loopline/spool
    healthcheck:
      <<: *check
      test: [CMD, loopline, service, odometry, --check]
    volumes: ["spool:/var/lib/loopline"]

  maps:
    <<: *loopline
    command: [service, maps]
    environment:
      <<: *settings
      LOOPLINE_NETWORK__UPLINK: tcp://0.0.0.0:7702
      LOOPLINE_NETWORK__QUERIES: tcp://0.0.0.0:7703
      LOOPLINE_STORAGE__URL: /var/lib/loopline/clouds
    healthcheck:
      <<: *check
      test: [CMD, loopline, service, maps, --check]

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
    ports: ["127.0.0.1:8080:8080"]

volumes:
  store:
  clouds:
  spool:
