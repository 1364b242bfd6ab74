"""The tuning values of the compiled kernels. They are in this folder so that the kernel cache's hash covers them."""

from typing import NamedTuple


class LoopKernelThresholds(NamedTuple):
    """Holds the resolution of the spin images and of the vote on translation."""

    spin_rings: int = 6  # bins: of horizontal distance, out to the spin image's radius
    spin_layers: int = 5  # bins: of height, which together span one radius
    height_weight: float = 1.5  # per radius: weighs a keypoint's own height against its spin image
    vote_cells: int = 96  # cells: the side of the voting grid, which bounds the translation that can be found


KERNELS = LoopKernelThresholds()
