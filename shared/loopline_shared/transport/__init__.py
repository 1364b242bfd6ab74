"""Provides ZeroMQ sockets, their keys and their queues."""
