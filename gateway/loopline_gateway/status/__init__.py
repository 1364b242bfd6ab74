"""Describes robots for /v1/status, and turns a status into metrics."""
