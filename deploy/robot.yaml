# The settings of compose.edge.yml's robot, unless CONFIG names another file. `loopline config` prints them all.
#
# input:
#   imu_from_lidar: [0, 0, 0.1, 0, 0, 0, 1]
# odometry:
#   min_range: 1.0
