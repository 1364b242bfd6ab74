# A robot. It only dials out, and its own gateway answers at http://127.0.0.1:8080/v1/pose with or without the link.
#   ROBOT=r1 SERVER=server.example KEYS=/etc/loopline/keys KEYS_UID=$(id -u) INPUT=... \
#     docker compose -f deploy/compose.edge.yml up --build
x-settings: &settings
  LOOPLINE_ROBOT: ${ROBOT:?the robot's name}
  LOOPLINE_NETWORK__UPLINK: tcp://${SERVER:?the server's host}:7702
  LOOPLINE_SECURITY__KEYS: /keys

x-loopline: &loopline
  image: loopline
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  environment: *settings
  user: "${KEYS_UID:-1000}:0" # whoever owns the keys
  network_mode: host # sensors speak UDP and DDS on the robot's own network
  volumes:
    - ${KEYS:?the robot's key folder}:/keys:ro
    - ${DATA:-../data}:/data:ro
    - spool:/var/lib/loopline

x-check: &check
  interval: 10s
  timeout: 10s
  start_period: 180s

services:
  ingest:
    <<: *loopline
    command: [service, ingest]
    environment:
      <<: *settings
      LOOPLINE_INPUT__PATH: ${INPUT:?a sensor, or a recording under /data}
    healthcheck:
      <<: *check
      test: [CMD, loopline, service, ingest, --check]
    restart: on-failure

  odometry:
    <<: *loopline
    command: [service, odometry]
    environment:
      <<: *settings
      LOOPLINE_SPOOL__FOLDER: /var/lib/loopline/spool
    healthcheck:
      <<: *check
      test: [CMD, loopline, service, odometry, --check]

  gateway:
    <<: *loopline
    command: [service, gateway]
    environment:
      <<: *settings
      LOOPLINE_NETWORK__ON_ROBOT: "true"
    healthcheck:
      <<: *check
      test: [CMD, loopline, service, gateway, --check]

volumes:
  spool:
