"""Builds the occupancy grids by which a ground robot drives: one for each storey. docs/occupancy.md has the method."""

OCCUPIED, UNKNOWN, FREE = 0, 205, 254  # the shades that Nav2's map server expects
