"""Gets UDP datagrams from a capture file or from the network."""
