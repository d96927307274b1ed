"""The main loops of the ranks.

Each rank reports to rank 0 once per heartbeat and when its run exits, and receives a command.
"""

import math
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future

from spreadlayer.core.storage.filesystem.signals import StopRequest
from spreadlayer.sweep.launch.job_plan import JobPlan
from spreadlayer.sweep.launch.mpi.farm.coordinator import Coordinator, WorkerCommand
from spreadlayer.sweep.launch.mpi.farm.transport import (
    POLL_INTERVAL_S,
    POLLS_PER_HEARTBEAT,
    ControlMessage,
    MpiTransport,
)
from spreadlayer.sweep.launch.mpi.farm.worker import Assignment, Worker
from spreadlayer.sweep.launch.mpi.farm.world import count_hosts, count_rank_cores, join_world
from spreadlayer.sweep.launch.slurm import commands

#: The timeout counts polls rather than wall time, so that suspending the job does not trigger it.
TIMEOUT_POLLS = 600


def run_farm(
    make_plan: Callable[[], JobPlan],
    *,
    threads: int | None = None,
    cores: int | None = None,
    ranks: int | None = None,
) -> int:
    """Run one rank of a farm, and return its exit status. Only rank 0 calls `make_plan`.

    A run gets `threads` threads, or else what its resolution can use of the rank's `cores`.
    """
    world = join_world(ranks)
    host_count = count_hosts(world)
    worker = Worker(cores or count_rank_cores(world), threads)
    transport = MpiTransport(world, TIMEOUT_POLLS)
    coordinator: Coordinator | None = None

    def start_coordinator() -> int:
        nonlocal coordinator
        first_command = WorkerCommand.EXIT  # if `make_plan` raises
        try:
            coordinator = Coordinator(make_plan(), world.size, host_count)
            first_command = WorkerCommand.CONTINUE
        finally:
            for rank in transport.peers:
                transport.send(rank, first_command)
        return _run_coordinator(transport, worker, coordinator, stop)

    with StopRequest() as stop:
        future = _run_in_background(
            start_coordinator if world.rank == 0 else lambda: _run_worker(transport, worker, stop)
        )
        try:
            transport.poll_until(future.done)
            if (world.rank > 0 or coordinator is not None) and (error := future.exception()):
                raise error
            transport.close()
            if transport.lost_ranks:
                raise ConnectionError(f"rank {transport.lost_ranks[0]} does not respond")
        except Exception as error:
            # A normal exit would block in MPI_Finalize, waiting for the lost ranks.
            reason = f"spreadlayer: rank {world.rank} aborts the farm: {error}"
            print(f"{reason}; the same command resumes the runs", file=sys.stderr, flush=True)
            worker.stop_run(wait=True)
            return world.Abort(os.EX_TEMPFAIL)
    return future.result()


def _run_in_background[T](function: Callable[[], T]) -> Future[T]:
    """Start a thread that, unlike those of a pool, does not block process exit."""
    future: Future[T] = Future()

    def resolve_future() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=resolve_future, daemon=True).start()
    return future


def _run_coordinator(
    transport: MpiTransport, worker: Worker, coordinator: Coordinator, stop: StopRequest
) -> int:
    stop_time = _run_in_background(lambda: commands.query_stop_time(retry_timeout_s=math.inf))
    active_ranks = set(transport.peers)
    while True:
        if stop_time.done() and time.time() > stop_time.result():
            coordinator.request_stop("the job's time limit is near")
        own_command = coordinator.handle_report(0, worker.build_report(bool(stop.reason)))
        _execute_command(worker, own_command)
        if own_command is WorkerCommand.EXIT and not active_ranks:
            return coordinator.report_final_status()
        if (message := transport.receive(POLL_INTERVAL_S)) is None:
            continue
        rank, report = message
        if report is ControlMessage.LOST:
            active_ranks.discard(rank)
            coordinator.mark_rank_lost(rank)
            continue
        command = coordinator.handle_report(rank, report)
        transport.send(rank, command)
        if command is WorkerCommand.EXIT:
            active_ranks.discard(rank)


def _run_worker(transport: MpiTransport, worker: Worker, stop: StopRequest) -> int:
    command = _receive_command(transport)
    while command is not WorkerCommand.EXIT:
        transport.send(0, worker.build_report(bool(stop.reason)))
        command = _receive_command(transport)
        _execute_command(worker, command)
        for _ in range(POLLS_PER_HEARTBEAT):
            if command is WorkerCommand.EXIT or worker.has_process_exited():
                break
            time.sleep(POLL_INTERVAL_S)
    return 0


def _receive_command(transport: MpiTransport) -> Assignment | WorkerCommand:
    message = transport.receive()
    if message is None or message[1] is ControlMessage.LOST:
        raise ConnectionError("rank 0 does not respond")
    return message[1]


def _execute_command(worker: Worker, command: Assignment | WorkerCommand) -> None:
    if isinstance(command, Assignment):
        worker.start_run(command)
    elif command is WorkerCommand.STOP:
        worker.stop_run()
