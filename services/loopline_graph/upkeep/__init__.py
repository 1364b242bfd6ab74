"""Keeps a map small and current: judges runs, prunes keyframes, and keeps their trajectories."""
