"""Work on one cloud: downsampling, voxel maps, ground, visibility and intensity."""
