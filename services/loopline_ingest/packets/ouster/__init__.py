"""Decodes Ouster's packets. Points are in the sensor frame, as in its SDK."""
