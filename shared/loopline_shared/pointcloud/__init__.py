"""Works on point clouds: voxel maps, ground, the vertical, visibility, intensity and features."""
