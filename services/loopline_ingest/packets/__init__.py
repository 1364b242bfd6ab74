"""Decodes sensors' own UDP packets, from a capture, a bag or the network."""
