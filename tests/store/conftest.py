import pytest

from loopline_shared.config.settings import StorageSettings
from loopline_shared.store.redis import Store


@pytest.fixture
def store(redis_url, tmp_path):
    """It has a folder for cold storage, and keeps 50 clouds in Redis."""
    made = Store(redis_url, StorageSettings(url=str(tmp_path / "cold"), folder="packs", hot_keyframes=50))
    made.cold.announce()
    return made
