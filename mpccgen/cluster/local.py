"""A Dask cluster on the loopback address, with no HTTP port. Run as a program, this file is one of its workers.

Dask's LocalCluster will not do: it always listens for HTTP, runs the user's script again in each worker unless that has
a main guard, and leaves its scratch folders when it is killed.
"""

import asyncio
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Scheduler, SpecCluster, Worker

from mpccgen.errors import InputError
from mpccgen.runtime import memory
from mpccgen.runtime.threads import THREAD_VARIABLES

HOST = "127.0.0.1"
MOST_STARTS = 5  # of one worker
CONFIG: dict[str, Any] = {
    "distributed.comm.require-encryption": False,  # the user's certificates are for other clusters
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,  # nothing watches this cluster, so it need not sample itself
    "distributed.admin.tick.interval": "500ms",
}


class _WithoutHttp:
    def start_http_server(self, *_: Any, **__: Any) -> None:
        pass


class _Scheduler(_WithoutHttp, Scheduler):
    pass


class _Worker(_WithoutHttp, Worker):
    pass


class Processes:
    """Worker processes. Each ends when its stdin closes, as it does however this process ends."""

    def __init__(self, address: str, folder: str, count: int, threads: int, preload: tuple[str, ...]) -> None:
        self.address, self._folder = address, folder
        self._command = [sys.executable, "-P", "-m", __name__, address, folder, str(threads), *preload]
        self._environment = os.environ | dict.fromkeys(THREAD_VARIABLES, str(threads))
        self._environment["PYTHONPATH"] = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        self._log = Path(folder, "workers.log")
        self._starts_left = MOST_STARTS * count
        self.running = [self._start() for _ in range(count)]

    def client(self) -> Client:
        with dask.config.set(CONFIG):
            return Client(self.address, set_as_default=False)

    def revive(self) -> None:
        """Replace the workers that have ended."""
        for n, process in enumerate(self.running):
            if process.poll() is not None:
                _stop(process)
                self.running[n] = self._start()

    def close(self) -> None:
        for process in self.running:
            _stop(process)

    def _start(self) -> subprocess.Popen:
        if not self._starts_left:
            last_words = "".join(self._log.read_text(errors="replace").splitlines()[-1:])[:200] or "no message"
            raise InputError(f"The local workers keep ending ({last_words}). If memory is short, start fewer.")
        self._starts_left -= 1
        with self._log.open("ab") as log:  # in a session of its own, so that Ctrl-C reaches only the client
            return subprocess.Popen(
                self._command,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=self._environment,
                start_new_session=True,
            )


def _stop(process: subprocess.Popen) -> None:
    process.kill()
    process.communicate()


@contextmanager
def local_cluster(count: int, threads: int, preload: tuple[str, ...]) -> Iterator[Processes]:
    """A scheduler in this process, and workers that are still starting. Each imports the modules `preload`."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="mpccgen-", ignore_cleanup_errors=True))
        options = {"host": HOST, "port": 0, "protocol": "tcp", "dashboard": False}
        with dask.config.set(CONFIG | {"temporary-directory": folder}):
            scheduler = SpecCluster(scheduler={"cls": _Scheduler, "options": options}, shutdown_on_close=False)
        stack.enter_context(scheduler)
        processes = Processes(scheduler.scheduler_address, folder, count, threads, preload)
        stack.callback(processes.close)
        yield processes


async def _work(address: str, folder: str, threads: str, *preload: str) -> None:
    def end_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)

    logging.getLogger("distributed").setLevel(logging.ERROR)
    memory.pool_freed_blocks()  # a nanny that the client has started leaves its setting in the environment
    dask.config.set(CONFIG)
    # No memory limit: the plan keeps to one, and Dask would only pause the worker.
    worker = _Worker(address, host=HOST, nthreads=int(threads), memory_limit=0, local_directory=folder)
    threading.Thread(target=end_with_parent, daemon=True).start()
    for module in preload:
        import_module(module)
    await worker
    await worker.finished()


if __name__ == "__main__":
    asyncio.run(_work(*sys.argv[1:]))
