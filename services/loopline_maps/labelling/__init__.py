"""Labels each point of a keyframe with its height above the ground, or as moving."""
