"""Tables and trajectories as people save them."""
