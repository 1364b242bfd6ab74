"""The keeper of record: stores what robots send, and draws the map from it."""
