"""Calls functions on shards' workers, and fails promptly if a worker is absent or lost."""

from __future__ import annotations

import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Final, TypeAlias

import cloudpickle
from distributed import Client, KilledWorker
from distributed.comm.core import CommClosedError

import swdb
from swdb.integrations.dask import serving
from swdb.integrations.dask.layout import Shard

# Dask may wait for a lost worker for ever, so a call checks this often that they are present.
_POLL_SECONDS: Final = 0.25

Task: TypeAlias = Callable[[Shard], Any]
Progress: TypeAlias = Callable[[float], object] | None


class ShardUnavailableError(swdb.Error):
    """A shard's worker is not in the cluster, or was lost during the call."""


class Workers:
    def __init__(self, client: object) -> None:
        if not isinstance(client, Client) or client.asynchronous:
            raise swdb.InputError(f"client must be a blocking distributed.Client, not {client!r}")
        self.client: Any = client
        self.closed = False

    def run(self, tasks: Mapping[Shard, Task], progress: Progress = None) -> list[Any]:
        """Runs each shard's task on its worker, all at once, and returns the results in order.

        It uses `Client.run`, which answers several times sooner than a Dask task, and which Dask
        never repeats.
        """
        try:
            packed = {task: cloudpickle.dumps(task) for task in {*tasks.values()}}
        except Exception as error:
            raise swdb.InputError(f"an argument cannot be sent to a worker: {error}") from error
        addresses = self.locate(tasks)

        def call(shard: Shard) -> Any:
            address, task = addresses[shard], packed[tasks[shard]]
            try:
                answers = self.client.run(serving.serve, task, shard, workers=[address])
            except OSError as error:  # The scheduler could not connect to the worker.
                raise _lost(shard) from error
            return pickle.loads(answers[address])

        answers = self.gather(call, addresses, progress)
        for shard, answer in zip(tasks, answers, strict=True):
            if isinstance(answer, swdb.Error):
                raise type(answer)(f"{shard}: {answer}")
        return answers

    def run_where_present(self, shards: Iterable[Shard], task: Task) -> None:
        with suppress(swdb.Error):
            present = self._addresses()
            self.run({shard: task for shard in shards if shard.worker in present})

    @contextmanager
    def writing(self, shards: Iterable[Shard]) -> Iterator[str]:
        """Yields a token for `serving.write`, and revokes the token if the call fails.

        Otherwise, parts of the failed call that are still queued could overwrite a later write.
        """
        token = uuid.uuid4().hex
        try:
            yield token
        except BaseException:
            self.run_where_present(shards, partial(serving.revoke, token))
            raise

    def gather(
        self, call: Task, addresses: Mapping[Shard, str], progress: Progress = None
    ) -> list[Any]:
        """Makes a blocking call for each shard at once."""
        pool = ThreadPoolExecutor(max(1, len(addresses)))
        calls = {shard: pool.submit(_answer_of, call, shard) for shard in addresses}
        pool.shutdown(wait=False)
        pending = set(calls.values())
        while pending:
            done, pending = wait(pending, _POLL_SECONDS, FIRST_COMPLETED)
            present = addresses.values() if done else self._addresses().values()
            for shard, future in calls.items():
                if future in done:
                    future.result()
                elif not future.done() and addresses[shard] not in present:
                    raise _lost(shard)
            if done and progress:
                progress(1 - len(pending) / len(calls))
        return [future.result() for future in calls.values()]

    def locate(self, shards: Iterable[Shard]) -> dict[Shard, str]:
        addresses = self._addresses()
        if missing := [str(shard) for shard in shards if shard.worker not in addresses]:
            raise ShardUnavailableError(
                f"{' and '.join(missing)}: the cluster has no worker of that name"
            )
        return {shard: addresses[shard.worker] for shard in shards}

    def _addresses(self) -> dict[str, str]:
        if self.closed or self.client.status != "running":
            raise swdb.ClosedError("the sharded collection or its Dask client is closed")
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        return {str(worker["name"]): address for address, worker in workers.items()}


def _answer_of(call: Task, shard: Shard) -> Any:
    try:
        return call(shard)
    except (CommClosedError, KilledWorker, CancelledError) as error:
        raise _lost(shard) from error


def _lost(shard: Shard) -> ShardUnavailableError:
    return ShardUnavailableError(f"{shard}: its worker was lost during the call")
