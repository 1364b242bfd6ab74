"""Imports redis-py, which a robot's install leaves out.

A robot's gateway shares its routes with the server's, and those name Redis's errors. So the modules of this folder must
load without the library. Whatever would use it then fails as its import did.
"""

from typing import TYPE_CHECKING

__all__ = ["redis"]


class _NeverRaised(Exception):
    """Stands for each of Redis's errors where there is no Redis to raise them."""


class _NotInstalled:
    def __getattr__(self, name: str) -> type[Exception]:
        if name.endswith("Error"):
            return _NeverRaised
        raise ModuleNotFoundError("No module named 'redis'", name="redis")


try:
    import redis
    import redis.asyncio.retry
    import redis.backoff
    import redis.retry
except ModuleNotFoundError:
    if not TYPE_CHECKING:
        redis = _NotInstalled()
