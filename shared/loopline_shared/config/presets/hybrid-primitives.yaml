# Chen et al., Inertial Aided 3D LiDAR SLAM with Hybrid Geometric Primitives in Large-scale Environments.
odometry: {features: primitives, estimator: window, use_intensity: false}
loops: {descriptor: lpd-net, sequence: search, gate: none, search_radius: 0, aligner: pdsm}
graph: {degrees_of_freedom: 4}
