"""What a command does when the reader of its output, such as `head`, closes the pipe early."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO


def silence(stream: TextIO) -> None:
    """Send all that is still written to `stream` to the null device, so that no later write or flush fails."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _OptionalStream:
    """Passes text to a stream, and discards it once the reader of a pipe has left."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            silence(self._stream)
        return len(text)


@contextlib.contextmanager
def outliving_the_reader() -> Iterator[None]:
    """Let a command go on to write its files after a reader of its output, such as `head`, has seen enough."""
    output, messages = _OptionalStream(sys.stdout), _OptionalStream(sys.stderr)
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(messages):
        yield
