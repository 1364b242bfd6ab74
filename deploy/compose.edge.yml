# A robot. It only dials out, and its own gateway answers at http://127.0.0.1:8080/v1/pose with or without the link.
#   ROBOT=r1 SERVER=server.example KEYS=/etc/loopline/keys KEYS_UID=$(id -u) INPUT=... \
#     docker compose -f deploy/compose.edge.yml up --build
# Optional:
#   CONFIG=/etc/loopline/robot.yaml      a file of settings
#   LOOPLINE_MAP__LOCALIZE=true          localize in the server's map
#   LOOPLINE_MAP__FOLDER=/data/site.laz  or in a cloud under DATA
#   EXTRAS=[velodyne]                    in place of [sensors]; empty for Ouster and Livox
#   ROLE=all                             the server's packages too, to localize in a result folder
x-settings: &settings
  LOOPLINE_ROBOT: ${ROBOT:?the robot's name}
  LOOPLINE_NETWORK__UPLINK: tcp://${SERVER:?the server's host}:7702
  LOOPLINE_SECURITY__KEYS: /keys
  # These are passed on only if they are set, since they would override CONFIG.
  LOOPLINE_MAP__LOCALIZE:
  LOOPLINE_MAP__FOLDER:

x-loopline: &loopline
  image: loopline-robot
  build:
    context: ..
    dockerfile: deploy/Dockerfile
    args:
      ROLE: ${ROLE:-robot}
      EXTRAS: ${EXTRAS-[sensors]}
  restart: unless-stopped
  environment: *settings
  user: "${KEYS_UID:-1000}:0" # whoever owns the keys
  network_mode: host # sensors speak UDP and DDS on the robot's own network
  volumes:
    - ${KEYS:?the robot's key folder}:/keys:ro
    - ${DATA:-../data}:/data:ro
    - ${CONFIG:-./robot.yaml}:/etc/loopline/robot.yaml:ro
    - spool:/var/lib/loopline
    - tiles:/var/cache/loopline/maps # of a map under DATA, with the robot's last pose in it

x-check: &check
  interval: 10s
  timeout: 10s
  start_period: 180s

services:
  ingest:
    <<: *loopline
    command: [service, ingest, --config, /etc/loopline/robot.yaml]
    environment:
      <<: *settings
      LOOPLINE_INPUT__PATH: ${INPUT:?a sensor, or a recording under /data}
    healthcheck:
      <<: *check
      test: [CMD, loopline, service, ingest, --check]
    restart: on-failure

  odometry:
    <<: *loopline
    command: [service, odometry, --config, /etc/loopline/robot.yaml]
    environment:
      <<: *settings
      LOOPLINE_SPOOL__FOLDER: /var/lib/loopline/spool
    healthcheck:
      <<: *check
      test: [CMD, loopline, service, odometry, --check]

  gateway:
    <<: *loopline
    command: [service, gateway, --config, /etc/loopline/robot.yaml]
    environment:
      <<: *settings
      LOOPLINE_NETWORK__ON_ROBOT: "true"
    healthcheck:
      <<: *check
      test: [CMD, loopline, service, gateway, --check]

volumes:
  spool:
  tiles:
