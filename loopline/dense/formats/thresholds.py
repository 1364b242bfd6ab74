"""The thresholds of writing a dense map."""

from dataclasses import dataclass


@dataclass(frozen=True)
class WritingThresholds:
    """Bounds the memory that writing takes."""

    batch_points: int = 400_000  # encoded at once: eight chunks of LAZ, which are compressed side by side
    most_threads: int = 4  # that encode and sort: each holds a batch or a subtree. Compression takes all cores


@dataclass(frozen=True)
class OctreeThresholds:
    """Shapes the octree of a COPC file."""

    grid_bits: int = 7  # a node keeps a point in each of 2^7 cells a side: 16,000 of a plane, and the usual spacing
    most_leaf_points: int = 100_000  # a node with more is split: bounds what a viewer fetches at once
    most_subtree_points: int = 1_000_000  # sorted in memory by one thread, at about 100 bytes each
    bucket_bits: int = 13  # points wait on disk in cubes of 2^13 steps, 8 m: few enough to list, and rarely overfull
    finer_bucket_bits: int = 3  # an overfull bucket is cut into 2^3 a side
    compressed_at_once: int = 1_500_000  # points: dozens of nodes, so that every core has some


WRITING = WritingThresholds()
OCTREE = OctreeThresholds()
