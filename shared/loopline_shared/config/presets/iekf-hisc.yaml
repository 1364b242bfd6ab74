# Pan et al., LiDAR-IMU Tightly-Coupled SLAM Method Based on IEKF and Loop Closure Detection.
odometry: {features: curvature, estimator: iekf, use_intensity: false}
loops: {descriptor: hisc, weigh_intensity: true, sequence: false, gate: adaptive, search_radius: 0, aligner: features}
graph: {gravity: false}
