"""Holds what robot and server share to relocalize: the drift model, and the tiles in which a robot localizes."""
