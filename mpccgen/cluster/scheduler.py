"""What `--scheduler` names: a cluster to start, an address to connect to, or a Dask client. Dask loads only then."""

from __future__ import annotations

import asyncio
import logging
import re
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cached_property
from importlib import import_module
from math import inf
from typing import TYPE_CHECKING, Any

from mpccgen.cluster.shares import Shape
from mpccgen.errors import InputError
from mpccgen.runtime import memory
from mpccgen.runtime.threads import default_threads

if TYPE_CHECKING:
    from mpccgen.cluster.crew import Crew
    from mpccgen.cluster.local import Processes

MOST_LOCAL = 256  # workers, and threads of one
CONNECTING, FIRST_WORKER, REPLACEMENT = 4, 4, 120  # seconds to wait
USABLE = 0.7  # of a worker's memory limit: at 0.8 Dask pauses it
MUST_MATCH = ("mpccgen", "python", "distributed")
PRELOAD = ("mpccgen.cluster.integrals", "mpccgen.chem.integrals.fitting")  # on local workers, while the SCF runs
_LOCAL = re.compile(r"local:(\d{1,6})(?:x(\d{1,6}))?", re.ASCII | re.IGNORECASE)
_ADDRESS = re.compile(r"([a-z]+://)?([\w.-]+|\[[\da-f:.]+\]):(\d{1,5})", re.ASCII | re.IGNORECASE)


def cluster_of(scheduler: Any) -> Cluster | None:
    return scheduler if scheduler is None or isinstance(scheduler, Cluster) else Cluster(scheduler)


class Cluster:
    """Making one checks the option. Processes and connections exist only inside `connected()`."""

    def __init__(self, scheduler: Any) -> None:
        self._local: Shape | None = None
        self._client: Any = None
        self._crew: Crew | None = None
        text = scheduler.strip() if isinstance(scheduler, str) else ""
        local, address = _LOCAL.fullmatch(text), _ADDRESS.fullmatch(text)
        if local and all(1 <= int(number) <= MOST_LOCAL for number in local.groups("1")):
            workers = int(local[1])
            self._local = Shape(workers, int(local[2] or max(default_threads() // workers, 1)), local=True)
        elif _is_client(scheduler):
            if scheduler.asynchronous:
                raise InputError("The Dask client is asynchronous. Give one made without asynchronous=True.")
            self._client, text = scheduler, "Client"
        elif local or not (address and 0 < int(address[3]) < 2**16):
            raise InputError(
                f"Cannot read --scheduler {scheduler!r:.60}. Give local:N for 1 to {MOST_LOCAL} workers here, "
                "an address such as tcp://node1:8786, or in Python a Dask Client."
            )
        self.name = text
        try:
            import_module("distributed")
        except ImportError:
            raise InputError('--scheduler needs Dask. Install it with: pip install "mpccgen[dask]"') from None

    @cached_property
    def shape(self) -> Shape:
        if self._local:
            return self._local
        with self.connected() as crew:
            workers = crew.client.scheduler_info(n_workers=-1)["workers"].values()
        room = min((USABLE * (worker["memory_limit"] or inf) for worker in workers), default=inf)
        return Shape(max(len(workers), 1), min((worker["nthreads"] for worker in workers), default=1), room)

    def memory_of_one(self, limit: float) -> float:
        """The bytes for a worker that runs a job alone. Local workers share what this process leaves of its limit."""
        return (limit - memory.resident()) / self.shape.workers if self._local else self.shape.memory

    @contextmanager
    def connected(self) -> Iterator[Crew]:
        """It can be entered again meanwhile, so that a command's jobs share one cluster."""
        if self._crew:
            yield self._crew
            return
        from mpccgen.cluster.crew import Crew
        from mpccgen.cluster.local import local_cluster

        with ExitStack() as stack:
            client, processes = self._client, None
            if client is None:
                stack.enter_context(_quiet_dask())
                if self._local:
                    processes = stack.enter_context(local_cluster(self._local.workers, self._local.threads, PRELOAD))
                client = processes.client() if processes else _connect(self.name)
                stack.callback(client.close)
            if processes:  # they start while the SCF runs
                self._crew = Crew(client, lambda: _all_local(client, processes))
            else:
                self._crew = Crew(client, lambda: _any_workers(client, REPLACEMENT))
                _any_workers(client, FIRST_WORKER)
            stack.callback(setattr, self, "_crew", None)
            yield self._crew


def _is_client(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("distributed"), "Client", ()))


def _connect(address: str) -> Any:
    from distributed import Client, Security, rpc
    from distributed.versions import VersionMismatchWarning

    async def knock() -> None:
        """A client would wait for ever on a port that accepts but never answers."""
        async with rpc(address, connection_args=Security().get_connection_args("client")) as scheduler:
            await asyncio.wait_for(scheduler.identity(), CONNECTING)

    try:
        with ThreadPoolExecutor(1) as thread:  # a notebook's own thread runs an event loop already
            thread.submit(asyncio.run, knock()).result()
        with warnings.catch_warnings(action="ignore", category=VersionMismatchWarning):
            return Client(address, timeout=CONNECTING, set_as_default=False)
    except Exception as error:  # whatever answers may say anything
        cause = f"{error!s:.200}" or f"no answer in {CONNECTING} s"
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}: {cause}. Check the address, that the scheduler is running, "
            "and for tls:// Dask's TLS settings."
        ) from None


def _all_local(client: Any, processes: Processes) -> dict[str, int]:
    from mpccgen.cluster.crew import present

    deadline = time.monotonic() + REPLACEMENT
    while time.monotonic() < deadline:
        processes.revive()
        if len(workers := present(client)) == len(processes.running):
            return workers
        time.sleep(0.05)
    raise InputError(f"The local workers did not start within {REPLACEMENT} s. Start fewer.")


def _any_workers(client: Any, patience: float) -> dict[str, int]:
    from mpccgen.cluster.crew import present

    deadline = time.monotonic() + patience
    while not (workers := present(client)):
        if time.monotonic() > deadline:
            raise InputError(
                "The Dask cluster has no workers. Start some, and wait until they have joined. An adaptive cluster "
                "starts none for a job, which is planned for the workers that there are: give it a minimum above 0."
            )
        time.sleep(0.1)
    versions = client.get_versions(packages=["mpccgen"])
    for address, theirs in versions["workers"].items():
        for package in MUST_MATCH:
            here, there = (_release(package, side["packages"].get(package)) for side in (versions["client"], theirs))
            if here != there:
                raise InputError(
                    f"The worker at {address} has {there}, but this process has {here}. "
                    "Start the workers from the same environment."
                )
    client.run(memory.pool_freed_blocks, on_error="ignore")
    return workers


def _release(package: str, version: str | None) -> str:
    if version is None:
        return f"no {package}"
    return f"Python {'.'.join(version.split('.')[:2])}" if package == "python" else f"{package} {version}"


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs a page for each connection and each lost worker. What matters of that is said in one line."""
    with ExitStack() as stack:
        for logger in map(logging.getLogger, ("distributed", "distributed.client")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield
