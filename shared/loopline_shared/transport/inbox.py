"""Messages that wait for a busy receiver. A recording waits its turn; live input loses its oldest scan instead."""

from collections import deque

from loopline_shared.messages import Rig, Scan
from loopline_shared.messages.wire import Message

_MOST_LIVE_SCANS = 5
_MOST_LIVE_MESSAGES = 5000


class Inbox:
    def __init__(self) -> None:
        self._messages: deque[Message] = deque()
        self._scans, self._is_live = 0, False
        self.dropped = 0

    def __len__(self) -> int:
        return len(self._messages)

    @property
    def is_full(self) -> bool:
        return len(self._messages) >= (_MOST_LIVE_MESSAGES if self._is_live else 1)

    def put(self, message: Message) -> None:
        self._messages.append(message)
        if isinstance(message, Rig):
            self._is_live = message.live
        self._scans += isinstance(message, Scan)
        if len(self._messages) > _MOST_LIVE_MESSAGES:
            self.take()
        if self._scans > _MOST_LIVE_SCANS:
            del self._messages[next(at for at, waiting in enumerate(self._messages) if isinstance(waiting, Scan))]
            self._scans, self.dropped = self._scans - 1, self.dropped + 1

    def peek(self) -> Message:
        return self._messages[0]

    def take(self) -> Message:
        message = self._messages.popleft()
        self._scans -= isinstance(message, Scan)
        return message
