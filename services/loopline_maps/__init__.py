"""The map server stores what robots send, and builds tiles and exports from it."""
