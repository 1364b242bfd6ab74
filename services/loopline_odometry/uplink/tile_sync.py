"""Decides what to ask the map server for, so that the robot's tiles become the newest version's."""

import logging
import time

from loopline_odometry.uplink.thresholds import TILE_SYNC
from loopline_shared.errors import LooplineError
from loopline_shared.messages.map_tiles import MapTilesAnswer, MapTilesRequest
from loopline_shared.store.tile_folder import TileFolder, TileSet, TileUpdate

log = logging.getLogger("tiles")


class TileSync:
    """Has one request out at a time. What it has fetched survives a cut link, and a version changes all at once."""

    def __init__(self, map_name: str, folder: TileFolder) -> None:
        self._map, self._folder = map_name, folder
        self.tiles: TileSet | None = folder.open()
        self.has_heard = False  # the server has said that these tiles are the newest, or why it has none
        self.fetched = 0  # tiles
        self._update: TileUpdate | None = None
        self._ask_at = 0.0
        self._complaint = ""

    def due(self) -> MapTilesRequest | None:
        """Gives the request to send now, if there is one."""
        if time.monotonic() < self._ask_at:
            return None
        self._ask_at = time.monotonic() + TILE_SYNC.first_poll  # in case it cannot be sent
        return self._request()

    def sent(self) -> None:
        self._ask_at = time.monotonic() + TILE_SYNC.patience

    def connection_was_cut(self) -> None:
        self._ask_at = 0.0

    def receive(self, answer: MapTilesAnswer) -> None:
        if answer.request != self._request():
            return
        try:
            self._take(answer)
            complaint = answer.refusal or ""
        except (LooplineError, OSError) as error:
            complaint = str(error)
        if complaint and complaint != self._complaint:
            log.warning("cannot fetch the tiles of map %r: %.300s", self._map, complaint)
        self._complaint = complaint
        is_busy = self._update is not None and not complaint
        self.has_heard |= not is_busy
        self._ask_at = 0.0 if is_busy else time.monotonic() + (TILE_SYNC.poll if self.tiles else TILE_SYNC.first_poll)

    def _request(self) -> MapTilesRequest:
        if update := self._update:
            return MapTilesRequest(map=self._map, version=update.index.version, key=next(iter(update.needs), None))
        is_whole = self.tiles is not None and all(map(self.tiles.is_whole, self.tiles.entries))
        return MapTilesRequest(map=self._map, version=self.tiles.index.version if self.tiles and is_whole else "")

    def _take(self, answer: MapTilesAnswer) -> None:
        if answer.index and self._update:
            self._update.aim_at(answer.index)
        elif answer.index:
            self._update = TileUpdate(self._folder, answer.index)
        elif self._update and answer.tile is not None and answer.request.key:
            self._update.put(answer.request.key, answer.tile.tobytes())
            self.fetched += 1
        if self._update and not self._update.needs:
            self.tiles, self._update = self._update.commit(), None
