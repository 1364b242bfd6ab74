# Xu et al., A LiDAR SLAM System With Geometry Feature Group-Based Stable Feature Selection
# and Three-Stage Loop Closure Optimization.
input: {use_imu: false}
odometry: {features: groups, use_intensity: false}
loops: {descriptor: group-pairs, sequence: false, gate: none, search_radius: 0, aligner: groups}
graph: {gravity: false}
