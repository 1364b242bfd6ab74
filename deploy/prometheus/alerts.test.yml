# Each rule fires on its fault, and not on what only looks like it. Samples are a minute apart.
rule_files: [alerts.yml]
tests:
  - name: a server that is down raises one alert, and not one for each service
    interval: 1m
    input_series:
      - {series: 'up{job="loopline"}', values: 0x5}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples: [{labels: '{alertname="LooplineServerDown"}', value: 1}]

  - name: a replaced instance is no fault, but a silent or a forgotten service is
    interval: 1m
    input_series:
      - {series: 'up{job="loopline"}', values: 1x10}
      - {series: 'loopline_up{service="maps", replica="old"}', values: 0x10}
      - {series: 'loopline_up{service="maps", replica="new"}', values: 1x4 0x5}
      - {series: 'loopline_up{service="graph"}', values: 1x4 stale}
      - {series: 'loopline_up{service="loops"}', values: 1x4 0x5}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 4m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples:
          - {labels: '{alertname="LooplineNoMapServer"}', value: 1}
          - {labels: '{alertname="LooplineNoGraphOptimizer"}', value: 1}
          - {labels: '{alertname="LooplineNoLoopDetector"}', value: 1}

  - name: a backlog that clears is no fault, but one that stays is
    interval: 1m
    input_series:
      - {series: 'loopline_lag{service="loops"}', values: 500x5 3x10}
      - {series: 'loopline_lag{service="graph"}', values: 200+10x15}
      - {series: 'loopline_storage_failures{service="maps"}', values: 0+2x15}
    alert_rule_test:
      - alertname: LooplineFallingBehind
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, service: graph}
            exp_annotations: {summary: 320 keyframes wait for graph.}
      - alertname: LooplineColdStorageFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Cold storage keeps failing, so Redis fills up."}

  - name: a reload is told for a quarter of an hour, and so is what it lost for good
    interval: 1m
    input_series:
      - {series: loopline_store_reloads_total, values: 2x4 3x25}
      - {series: 'loopline_robot_odometry_lost_records{robot="r1"}', values: 0x4 40x25}
      - {series: 'loopline_robot_odometry_lost_records{robot="r2"}', values: 0x30}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 4m, exp_samples: []}
      - expr: count by (alertname, robot) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="LooplineStoreReloaded"}', value: 1}
          - {labels: '{alertname="LooplineKeyframesLost", robot="r1"}', value: 1}
      - {expr: ALERTS, eval_time: 25m, exp_samples: []}

  - name: a robot is named once, though both gateways report it, and a stopped one or a short outage not at all
    interval: 1m
    input_series:
      - {series: 'loopline_robot_link{robot="revoked", state="refused"}', values: 1x5}
      - {series: 'loopline_robot_link{job="loopline", robot="far", state="silent"}', values: 1x5}
      - {series: 'loopline_robot_link{job="robots", robot="far", state="unreachable"}', values: 1x5}
      - {series: 'loopline_robot_link{robot="parked", state="stopped"}', values: 1x5}
      - {series: 'loopline_robot_link{robot="roaming", state="silent"}', values: 0 0 0 0 1 1}
    promql_expr_test:
      - expr: count by (alertname, robot) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="LooplineRobotRefused", robot="revoked"}', value: 1}
          - {labels: '{alertname="LooplineRobotCutOff", robot="far"}', value: 1}

  - name: sensors and tracking count only while the robot is heard
    interval: 1m
    input_series:
      - {series: 'loopline_robot_age_seconds{robot="near"}', values: 1x5}
      - {series: 'loopline_robot_sensor_hertz{robot="near", sensor="lidar"}', values: 10x5}
      - {series: 'loopline_robot_sensor_hertz{robot="near", sensor="imu"}', values: 0x5}
      - {series: 'loopline_robot_sensor_hertz{robot="near", sensor="gnss"}', values: 0x5}
      - {series: 'loopline_robot_tracking{robot="near", state="coasting"}', values: 1x5}
      - {series: 'loopline_robot_age_seconds{robot="far"}', values: 60+60x5}
      - {series: 'loopline_robot_sensor_hertz{robot="far", sensor="lidar"}', values: 0x5}
      - {series: 'loopline_robot_tracking{robot="far", state="coasting"}', values: 1x5}
    promql_expr_test:
      - expr: count by (alertname, robot, sensor) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="LooplineSensorStopped", robot="near", sensor="imu"}', value: 1}
          - {labels: '{alertname="LooplineTrackingLost", robot="near"}', value: 1}

  - name: losses count while they grow, and a restart's reset is none
    interval: 1m
    input_series:
      - {series: 'loopline_robot_spool_bytes{robot="full"}', values: 1.9e9x10}
      - {series: 'loopline_robot_odometry_shed_clouds{robot="full"}', values: 0+5x10}
      - {series: 'loopline_robot_odometry_damaged_records{robot="worn"}', values: 0x5 1x5}
      - {series: 'loopline_robot_odometry_dropped_scans{robot="slow"}', values: 0+120x10}
      - {series: 'loopline_robot_ingest_skipped{robot="updated"}', values: 0+6000x10}
      - {series: 'loopline_robot_spool_bytes{robot="well"}', values: 4096x10}
      - {series: 'loopline_robot_odometry_shed_clouds{robot="well"}', values: 7x5 0x5}
      - {series: 'loopline_robot_odometry_dropped_scans{robot="well"}', values: 0+1x10}
      - {series: 'loopline_robot_ingest_skipped{robot="well"}', values: 900x10}
    promql_expr_test:
      - expr: count by (alertname, robot) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="LooplineSpoolFilling", robot="full"}', value: 1}
          - {labels: '{alertname="LooplineSpoolLosing", robot="full"}', value: 1}
          - {labels: '{alertname="LooplineSpoolLosing", robot="worn"}', value: 1}
          - {labels: '{alertname="LooplineScansDropped", robot="slow"}', value: 1}
          - {labels: '{alertname="LooplineInputSkipped", robot="updated"}', value: 1}
