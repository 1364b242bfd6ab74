"""LiDAR-inertial SLAM. The names in __all__ are the public Python API; other modules but `evalio` are internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from loopline.api import Odometry, Pose
    from loopline.client import Client, GatewayError
    from loopline.localizer import LocalizedPose, Localizer
    from loopline.sender import Sender
    from loopline_shared.errors import InputError, LooplineError

__all__ = [
    "Client",
    "GatewayError",
    "InputError",
    "LocalizedPose",
    "Localizer",
    "LooplineError",
    "Odometry",
    "Pose",
    "Sender",
]

_NAMES_BY_MODULE = {
    "loopline.api": ("Odometry", "Pose"),
    "loopline.client": ("Client", "GatewayError"),
    "loopline.localizer": ("LocalizedPose", "Localizer"),
    "loopline.sender": ("Sender",),
    "loopline_shared.errors": ("InputError", "LooplineError"),
}


def __getattr__(name: str) -> Any:
    # Lazy, because every service starts through this package and most need neither numba nor the estimator.
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'loopline' has no attribute {name!r}")
