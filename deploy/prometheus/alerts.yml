# Prometheus alert rules. They expect the server's gateways in the job `loopline`; see docs/deployment.md#watching.
#   promtool check rules deploy/prometheus/alerts.yml && promtool test rules deploy/prometheus/alerts.test.yml
groups:
  - name: loopline-server
    rules:
      - alert: LooplineServerDown
        expr: max by (job) (up{job="loopline"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No gateway answers, or Redis does not."}
      # A replaced instance stays listed for a while and a dead one is forgotten, so these ask whether any is up.
      - alert: LooplineNoMapServer
        expr: count(up{job="loopline"} == 1) unless count(loopline_up{service="maps"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No map server is at work, so keyframes wait on the robots."}
      - alert: LooplineNoGraphOptimizer
        expr: count(up{job="loopline"} == 1) unless count(loopline_up{service="graph"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No graph optimizer is at work, so maps and corrections stand still."}
      - alert: LooplineNoLoopDetector
        expr: count(up{job="loopline"} == 1) unless count(loopline_up{service="loops"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No loop detector is at work."}
      - alert: LooplineFallingBehind
        expr: max by (service) (loopline_lag{service=~"loops|graph"}) > 100
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $value }} keyframes wait for {{ $labels.service }}."}
      - alert: LooplineStoreReloaded
        expr: max(increase(loopline_store_reloads_total[15m])) > 0
        labels: {severity: warning}
        annotations: {summary: "The store was restored, rewound or replaced, and the services have reloaded it."}
      - alert: LooplineKeyframesLost
        expr: max by (robot) (increase(loopline_robot_odometry_lost_records[15m])) > 0
        labels: {severity: critical}
        annotations: {summary: "The store lacks keyframes that {{ $labels.robot }} no longer has."}
      - alert: LooplineColdStorageFailing
        expr: sum(increase(loopline_storage_failures[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Cold storage keeps failing, so Redis fills up."}

  # The server and a robot's own gateway give the same metrics, so these work with either or both.
  - name: loopline-robots
    rules:
      - alert: LooplineRobotRefused
        expr: max by (robot) (loopline_robot_link{state="refused"}) == 1
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "The server refuses the key of {{ $labels.robot }}."}
      - alert: LooplineRobotCutOff
        expr: max by (robot) (loopline_robot_link{state=~"silent|unreachable|unacknowledged|unknown"}) == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Nothing from {{ $labels.robot }} reaches the map; /v1/status gives the cause."}
      - alert: LooplineSpoolFilling
        # Half of the default spool.megabytes.
        expr: max by (robot) (loopline_robot_spool_bytes) > 1e9
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The spool of {{ $labels.robot }} holds more than 1 GB."}
      - alert: LooplineSpoolLosing
        expr: >-
          max by (robot) (increase(loopline_robot_odometry_shed_clouds[10m])) > 0
          or max by (robot) (increase(loopline_robot_odometry_damaged_records[10m])) > 0
        labels: {severity: critical}
        annotations: {summary: "The spool of {{ $labels.robot }} has shed clouds, or held damaged records."}
      # What a silent robot last reported is not news, hence the age.
      - alert: LooplineSensorStopped
        expr: >-
          max by (robot, sensor) (
            loopline_robot_sensor_hertz{sensor=~"lidar|imu"} and ignoring (sensor) loopline_robot_age_seconds < 10
          ) == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The {{ $labels.sensor }} of {{ $labels.robot }} sends nothing."}
      - alert: LooplineTrackingLost
        expr: >-
          max by (robot) (
            loopline_robot_tracking{state="coasting"} and ignoring (state) loopline_robot_age_seconds < 10
          ) == 1
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "No scan of {{ $labels.robot }} fits its local map."}
      - alert: LooplineScansDropped
        expr: max by (robot) (rate(loopline_robot_odometry_dropped_scans[5m])) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Odometry on {{ $labels.robot }} cannot keep up with the LiDAR."}
      - alert: LooplineInputSkipped
        expr: max by (robot) (rate(loopline_robot_ingest_skipped[5m])) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Ingest on {{ $labels.robot }} keeps skipping input; its log says what."}
