"""Ends the `qjax` process promptly on Ctrl-C, whatever it is doing.

Python raises `KeyboardInterrupt` only between bytecodes, so not while XLA compiles, and its usual exit can crash
while another thread is still inside XLA. So the process leaves through `os._exit`, and a thread sees to it that it
does so in time.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import NoReturn

INTERRUPTED = 130
"""The exit status after Ctrl-C."""

_GRACE_SECONDS = 3.0  # for the command to unwind by itself, and to report its best answer so far
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def leave(message: str | None = None) -> NoReturn:
    """Remove any unfinished file and end the process at once, with the status of an interrupt."""
    disk = sys.modules.get("qjax._tables.disk")  # nothing was written if it was never imported
    try:
        if hasattr(disk, "remove_unfinished"):
            disk.remove_unfinished()  # type: ignore[union-attr]
        if message:
            print(f"qjax: interrupted: {message}", file=sys.stderr)
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(INTERRUPTED)


def start_watchdog() -> None:
    """Start a thread that ends the process a few seconds after a signal, if the command has not ended by then."""
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach(), warn_on_full_buffer=False)  # Python writes each signal's number there

    def wait_and_leave() -> None:
        while receiver.recv(1)[0] not in _SIGNALS:
            pass
        time.sleep(_GRACE_SECONDS)
        leave("no unfinished file was kept")

    threading.Thread(target=wait_and_leave, name="qjax-interrupt", daemon=True).start()


@contextlib.contextmanager
def leaving_at_once() -> Iterator[None]:
    """Let Ctrl-C end the process without an exception, which can crash a compiled module while it is imported."""
    before = signal.getsignal(signal.SIGINT)
    if before is signal.default_int_handler:  # a background job ignores the signal, and must go on doing so
        signal.signal(signal.SIGINT, lambda *_: leave("nothing was begun"))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
