"""LiDAR-inertial SLAM. The names in __all__ are the public Python API; every other module is internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from loopline.api import Odometry, Pose
    from loopline.sender import Sender
    from loopline_shared.errors import InputError

__all__ = ["InputError", "Odometry", "Pose", "Sender"]

_HOMES = {
    "InputError": "loopline_shared.errors",
    "Odometry": "loopline.api",
    "Pose": "loopline.api",
    "Sender": "loopline.sender",
}


def __getattr__(name: str) -> Any:
    # Lazy, because every service starts through this package and most need neither numba nor the estimator.
    if name not in _HOMES:
        raise AttributeError(f"module 'loopline' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
