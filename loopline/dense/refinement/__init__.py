"""Refines a trajectory and the beam intrinsics with hindsight, by bundle adjustment on shared surfaces."""
