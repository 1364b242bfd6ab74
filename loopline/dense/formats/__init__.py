"""Writes a dense map as PLY, PCD, LAS, LAZ, COPC or E57, without ever holding it whole."""

from loopline.dense.formats.writing import DENSE_FORMATS, dense_format, write_dense

__all__ = ["DENSE_FORMATS", "dense_format", "write_dense"]
