"""Holds what robot and server share to relocalize: the drift model, and the gate on a correction."""
