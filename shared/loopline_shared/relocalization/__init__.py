"""What robot and server share to find a place again: the model of drift, and the gate on a correction."""
