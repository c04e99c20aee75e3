"""The `qjax` command. Each subcommand is a module here with a `run(args)`, imported only when it is called."""

import argparse
import contextlib
import importlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from qjax.cli import interrupts, pipes
from qjax.cli.parser import Location, parse

_BROKEN_PIPE = 141


def _say(kind: str, message: object) -> None:
    print(f"qjax: {kind}: {message}", file=sys.stderr)


def _describe(error: Exception) -> str:
    """Return an error as one message. An unexpected kind says how to see its traceback."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ValueError | OSError):
        return str(error)
    first_line = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {first_line} (set QJAX_TRACEBACK=1 to see where)"


@contextlib.contextmanager
def _terminal_manners() -> Iterator[None]:
    """Print each warning on one line, and let a batch system's SIGTERM clean up as Ctrl-C does."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        _say("warning", message)

    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        if threading.current_thread() is threading.main_thread():
            earlier_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, earlier_handler)
        yield


def _run(args: argparse.Namespace, owns_process: bool) -> int:
    """Check the paths, and run the subcommand in float64 on its device, with the cache and the plug-ins."""
    import jax

    from qjax._backend.cache import compilation_cached
    from qjax._backend.devices import explaining_full_device
    from qjax._backend.placement import for_command
    from qjax._tables.disk import local_path
    from qjax.cli.output import check_paths
    from qjax.cli.plugins import plugged_in

    for name, value in vars(args).items():
        if isinstance(value, Location):
            setattr(args, name, local_path(str(value), name))
    plugins = [local_path(path, "plugin") for path in args.plugin]
    check_paths(args, plugins)
    uncached = args.no_cache or os.environ.get("QJAX_NO_CACHE", "0") not in ("", "0") or args.command == "models"
    writes_files = getattr(args, "output", None) or getattr(args, "plot", None)
    if args.device != "auto" and getattr(args, "scheduler", None):
        raise ValueError("--device names a device of this machine, and with --scheduler the workers use their own")
    checks_default_device = args.command == "check" and args.device == "auto"
    with (
        for_command("default" if checks_default_device else args.device, owns_process),
        explaining_full_device(),
        pipes.outliving_the_reader() if writes_files else contextlib.nullcontext(),
        _terminal_manners(),
        jax.enable_x64(True),
        contextlib.nullcontext() if uncached else compilation_cached(),
        plugged_in(plugins, by_value=bool(getattr(args, "scheduler", None))),
    ):
        return int(importlib.import_module(f"qjax.cli.{args.module}").run(args))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A mistake is one message on standard error.

    Without `argv` the command is the whole process: it reads `sys.argv`, and Ctrl-C ends the process.
    """
    owns_process = argv is None and threading.current_thread() is threading.main_thread()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a terminal that lacks Greek letters still gets its answer
            stream.reconfigure(errors="backslashreplace")
    try:
        args = parse(sys.argv[1:] if argv is None else list(argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        if owns_process:
            interrupts.start_watchdog()
            with interrupts.leaving_at_once():
                importlib.import_module(f"qjax.cli.{args.module}")
        status = _run(args, owns_process)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt as stop:
        message = " ".join(getattr(stop, "__notes__", ["no unfinished file was kept"]))
        if owns_process:
            interrupts.leave(message)
        _say("interrupted", message)
        return interrupts.INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        pipes.silence(sys.stdout)
        return _BROKEN_PIPE
    except Exception as error:
        if os.environ.get("QJAX_TRACEBACK"):
            raise
        _say("error", _describe(error))
        return 1
