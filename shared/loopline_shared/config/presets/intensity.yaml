# Huang et al., Research on LiDAR SLAM Method with Fused Point Cloud Intensity Information.
odometry: {features: curvature, reflectance: saliency, estimator: two-step, intensity_everywhere: true}
loops: {descriptor: sc-isc, sequence: false, gate: none, search_radius: 0, aligner: intensity-icp}
graph: {gravity: false}
