"""The stored map: Redis itself, and the views that services read it through."""
