"""Keeps packs in an S3-compatible bucket."""

import os
import re
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import obstore
from obstore.exceptions import BaseError
from obstore.store import S3Store

from loopline_shared.config.settings import StorageSettings
from loopline_shared.store.packs.pack import PACK_NAME
from loopline_shared.store.packs.storage import ByteRange, PackMissing, RecordsAway
from loopline_shared.store.thresholds import BUCKET


class BucketStorage:
    """Keeps packs under one prefix. After a failure it fails at once for a while, so that callers do not queue up."""

    def __init__(self, url: str, settings: StorageSettings) -> None:
        self._url = url
        if settings.endpoint and not (settings.access_key or os.environ.get("AWS_ACCESS_KEY_ID")):
            # The client would ask Amazon's metadata address for a key, which no other provider accepts.
            raise RecordsAway(f"{url} needs storage.access_key and storage.secret_key, and this service has none")
        given = {
            "endpoint": settings.endpoint,
            "region": settings.region,
            "access_key_id": settings.access_key,
            "secret_access_key": settings.secret_key,
        }
        config: Any = {name: value for name, value in given.items() if value}
        self._failure, self._fails_until = "", 0.0
        with self._reporting():
            self._reader = self._connect(config, BUCKET.silent_seconds)
            self._writer = self._connect(config, BUCKET.request_seconds)  # no answer comes while a pack is sent

    def __str__(self) -> str:
        return self._url

    def read(self, name: str, ranges: Sequence[ByteRange]) -> list[bytes]:
        starts, ends = zip(*ranges, strict=True)
        with self._reporting(name):
            found = obstore.get_ranges(self._reader, name, starts=starts, ends=ends, coalesce=BUCKET.joined_gap)
        return [bytes(each) for each in found]

    def put(self, name: str, pack: bytes) -> None:
        with self._reporting():
            with suppress(FileNotFoundError):
                if obstore.head(self._reader, name)["size"] == len(pack):
                    return
            obstore.put(self._writer, name, pack, use_multipart=False)  # a kill would leave its parts for ever

    def keep_only(self, names: Collection[str]) -> Iterator[str]:
        with self._reporting():
            for name in [each["path"] for page in obstore.list(self._reader) for each in page]:
                if name not in names and re.fullmatch(PACK_NAME, name):
                    yield name
                    obstore.delete(self._reader, name)

    def _connect(self, config: Any, silence: float) -> S3Store:
        return S3Store.from_url(
            self._url,
            config=config,
            client_options={
                "allow_http": config.get("endpoint", "").startswith("http:"),
                "connect_timeout": timedelta(seconds=BUCKET.connect_seconds),
                "read_timeout": timedelta(seconds=silence),
                "timeout": timedelta(seconds=BUCKET.request_seconds),
            },
            retry_config={"max_retries": BUCKET.retries, "retry_timeout": timedelta(seconds=BUCKET.connect_seconds)},
        )

    @contextmanager
    def _reporting(self, name: str = "") -> Iterator[None]:
        if time.monotonic() < self._fails_until:
            raise RecordsAway(self._failure)
        try:
            yield
        except FileNotFoundError:
            raise PackMissing(f"{self._url}/{name} is missing") from None
        except (BaseError, OSError, ValueError) as error:
            self._failure = f"cannot use {self._url}: {str(error).splitlines()[0]}"
            self._fails_until = time.monotonic() + BUCKET.pause_seconds
            raise RecordsAway(self._failure) from None
