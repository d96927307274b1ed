"""Messages between rank 0 and the other ranks, and detection of dead ranks.

The main thread only transfers messages and sends heartbeats. A rank's work runs in another thread,
so it may block on a disk or on SLURM without the rank timing out. No blocking MPI call is used,
since it would busy-wait.
"""

import time
from collections.abc import Callable, Iterator
from enum import Enum, auto
from itertools import count
from queue import Empty, SimpleQueue
from typing import Any

POLL_INTERVAL_S = 0.05
POLLS_PER_HEARTBEAT = 20


class ControlMessage(Enum):
    HEARTBEAT = auto()
    DISCONNECT = auto()
    LOST = auto()  # delivered on behalf of a rank that has timed out


class MpiTransport:
    """Send and receive queues of one MPI rank. `send` and `receive` are for the work thread."""

    def __init__(self, world: Any, timeout_polls: int):
        self._world = world
        self._timeout_polls = timeout_polls
        self.peers = tuple(range(1, world.size)) if world.rank == 0 else (0,)
        self.lost_ranks: list[int] = []
        self._send_queue: SimpleQueue[tuple[int, Any]] = SimpleQueue()
        self._receive_queue: SimpleQueue[tuple[int, Any]] = SimpleQueue()
        #: Connected peer → the number of polls since its last message.
        self._silent_poll_counts = dict.fromkeys(self.peers, 0)
        self._pending_requests: list[Any] = []

    def send(self, rank: int, content: Any) -> None:
        self._send_queue.put((rank, content))

    def receive(self, timeout_s: float | None = None) -> tuple[int, Any] | None:
        """Return the next sender and message, or None after `timeout_s`."""
        try:
            return self._receive_queue.get(timeout=timeout_s)
        except Empty:
            return None

    def poll_until(self, is_finished: Callable[[], bool]) -> None:
        for poll_index in self._iter_polls():
            finished = is_finished()  # read first, so that the last queued message is sent
            while not self._send_queue.empty():
                self._send_nonblocking(*self._send_queue.get())
            if finished:
                return
            if poll_index % POLLS_PER_HEARTBEAT == 0:
                for rank in self.peers:
                    self._send_nonblocking(rank, ControlMessage.HEARTBEAT)

    def close(self) -> None:
        """Disconnect, and drain incoming messages until every peer has disconnected."""
        for rank in self.peers:
            self._send_nonblocking(rank, ControlMessage.DISCONNECT)
        for _ in self._iter_polls():
            if self.lost_ranks or not (self._silent_poll_counts or self._pending_requests):
                return

    def _send_nonblocking(self, rank: int, content: Any) -> None:
        if rank not in self.lost_ranks:
            self._pending_requests.append(self._world.isend((self._world.rank, content), dest=rank))

    def _iter_polls(self) -> Iterator[int]:
        for poll_index in count():
            self._receive_pending()
            yield poll_index
            time.sleep(POLL_INTERVAL_S)

    def _receive_pending(self) -> None:
        self._pending_requests = [sent for sent in self._pending_requests if not sent.Test()]
        while (message := self._world.improbe()) is not None:
            rank, content = message.recv()
            if content is ControlMessage.DISCONNECT:
                self._silent_poll_counts.pop(rank, None)
            elif rank in self._silent_poll_counts:
                self._silent_poll_counts[rank] = 0
                if content is not ControlMessage.HEARTBEAT:
                    self._receive_queue.put((rank, content))
        for rank in list(self._silent_poll_counts):
            self._silent_poll_counts[rank] += 1
            if self._silent_poll_counts[rank] > self._timeout_polls:
                del self._silent_poll_counts[rank]
                self.lost_ranks.append(rank)
                self._receive_queue.put((rank, ControlMessage.LOST))
