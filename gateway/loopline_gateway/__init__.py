"""The gateway serves the HTTP interface and the viewer. It keeps nothing but caches."""
