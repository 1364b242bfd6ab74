# Tightly coupled LiDAR-IMU SLAM for perceptually degraded scenes.
odometry:
  features: curvature
  reflectance: edges
  estimator: robot-centred
  use_intensity: false
  keyframe_distance: 1.0
  keyframe_angle: 10
  keyframe_interval: 2
loops: {descriptor: none, search_radius: 15, aligner: icp}
graph: {gravity: false, ground: true}
