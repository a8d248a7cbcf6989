"""A Python process that runs functions on request, and may die or be ended at any time.

The pools of loky, Pebble and `multiprocessing` do not serve: docs/costly-simulators.md says why.
"""

from __future__ import annotations

import gc
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import psutil

from skbv.evaluation import warden

POLL_SECONDS = 0.1
_IDLE_SECONDS = 300  # as joblib keeps its workers
# It never imports the user's script, which therefore needs no `if __name__ == "__main__"`.
_START = (
    "import pickle, sys; sys.path[:], channel = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import serve; serve(channel)"
)


class Died(Exception):
    """The message says how, as in ``SIGSEGV(-11)`` or ``EXIT(1)``."""


class RemoteError(Exception):
    """A function raised in the process. The message is that error's ``repr``."""


class Process:
    """It leads a session, so that Ctrl-C does not reach it and it can be ended whole."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self.started_at = time.time()
        descriptor, name = tempfile.mkstemp(prefix="skbv-")
        os.close(descriptor)
        self.log = Path(name)  # for what must outlast a crash
        self._channel, theirs = socket.socketpair()
        self._channel.setblocking(True)
        flags = ["-O"] * sys.flags.optimize + ["-B"] * sys.dont_write_bytecode
        with theirs:
            self._child = subprocess.Popen(
                [sys.executable, *flags, "-P", "-X", "faulthandler", "-c", _START],
                stdin=subprocess.PIPE,
                env=environment,
                start_new_session=True,
                pass_fds=[] if sys.platform == "win32" else [theirs.fileno()],
            )
            self._worker = psutil.Process(self._child.pid)
            assert self._child.stdin
            with suppress(OSError), self._child.stdin as pipe:  # `ask` reports a death
                pickle.dump((sys.path, self._shared(theirs)), pipe)
        self._warden = subprocess.Popen(
            [sys.executable, "-P", warden.__file__, str(os.getpid()), str(self._child.pid), name],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": str(Path(psutil.__file__).parents[1])},
            start_new_session=True,
        )

    @property
    def is_alive(self) -> bool:
        return warden.is_alive(self._worker)

    def ask(self, function: Callable[..., Any], *args: Any, pause: Callable[[], float]) -> Any:
        """`pause` gives the seconds to wait before it is called again, or raises to give up."""
        try:
            self._channel.sendall(pickle.dumps((function, args)))
            seconds = pause()
            while not wait([self._channel], seconds):
                if not self.is_alive:  # a child of the worker may be holding the channel open
                    raise EOFError
                seconds = pause()
            with self._channel.makefile("rb") as stream:
                answer, error = pickle.load(stream)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.end(warden.GRACE_SECONDS)
            raise Died(_describe(self._child.returncode)) from None
        if error:
            raise RemoteError(error)
        return answer

    def dismiss(self) -> None:
        """Let it leave by itself, if it is idle."""
        with suppress(OSError):
            self._channel.shutdown(socket.SHUT_RDWR)

    def end(self, grace: float = 0) -> None:
        """Its log is left, to be read."""
        if self._child.returncode is not None:
            return
        self.dismiss()
        warden.wait_for(self._worker, grace)
        warden.end_family(self._worker)
        self._warden.kill()
        for child in (self._child, self._warden):
            child.wait()
        self._channel.close()

    def remove_log(self) -> None:
        with suppress(OSError):
            self.log.unlink()

    def _shared(self, channel: socket.socket) -> Any:
        if sys.platform == "win32":
            return channel.share(self._child.pid)
        return channel.fileno()


def _describe(code: int) -> str:
    with suppress(ValueError):
        return f"{signal.Signals(-code).name}({code})"
    return f"EXIT({code})"


def serve(shared: Any) -> None:
    """The process's whole life."""
    if sys.platform == "win32":
        channel = socket.fromshare(shared)
    else:
        channel = socket.socket(fileno=shared)
    channel.setblocking(True)
    channel.set_inheritable(False)
    gc.freeze()  # so that a search for the oracle's generators passes over the libraries
    with channel, channel.makefile("rb") as stream, suppress(OSError):
        while wait([channel], _IDLE_SECONDS) and stream.peek(1):
            function, args = pickle.load(stream)
            reply: tuple[Any, str | None]
            try:
                reply = function(*args), None
            except Exception as error:
                reply = None, repr(error)
            for printed in (sys.stdout, sys.stderr):
                with suppress(OSError, ValueError, AttributeError):
                    printed.flush()
            channel.sendall(pickle.dumps(reply))
