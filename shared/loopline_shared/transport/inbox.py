"""Queues the messages that wait for a busy receiver."""

from collections import deque

from loopline_shared.messages import Rig, Scan
from loopline_shared.messages.wire import Message
from loopline_shared.transport.thresholds import INBOX


class Inbox:
    """Holds a bounded queue. A recording gets back-pressure; live input drops its oldest scan, and counts it."""

    def __init__(self) -> None:
        self._messages: deque[Message] = deque()
        self._scans = 0
        self._is_live = False
        self.dropped = 0

    def __len__(self) -> int:
        return len(self._messages)

    @property
    def is_full(self) -> bool:
        return len(self._messages) >= (INBOX.most_live_messages if self._is_live else 1)

    def put(self, message: Message) -> None:
        self._messages.append(message)
        if isinstance(message, Rig):
            self._is_live = message.live
        if isinstance(message, Scan):
            self._scans += 1
        if len(self._messages) > INBOX.most_live_messages:
            self.take()
        if self._scans > INBOX.most_live_scans:
            del self._messages[next(at for at, waiting in enumerate(self._messages) if isinstance(waiting, Scan))]
            self._scans -= 1
            self.dropped += 1

    def peek(self) -> Message:
        return self._messages[0]

    def take(self) -> Message:
        message = self._messages.popleft()
        if isinstance(message, Scan):
            self._scans -= 1
        return message
