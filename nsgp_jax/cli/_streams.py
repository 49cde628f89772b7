"""Standard output and error that cannot interrupt a command's work by failing."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO


class _Guarded:
    """A text stream that keeps its first `failure`, and drops whatever is written after it."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        with self._keeping_failure():
            self.stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._keeping_failure():
            self.stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    @contextmanager
    def _keeping_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error
            # Otherwise Python would fail again on the stream's buffer as it exits.
            with suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self.stream.fileno())


@contextmanager
def guarded_streams() -> Iterator[None]:
    """Let a command finish whatever becomes of what it prints. If its output was lost, other than
    to a reader that closed the pipe, then exit with 1 and the cause."""
    with open(os.devnull, "w") as nowhere:  # Python has no stream for a closed descriptor
        output: Any = _Guarded(sys.stdout or nowhere)
        messages: Any = _Guarded(sys.stderr or nowhere)
        with redirect_stdout(output), redirect_stderr(messages):
            try:
                yield
            except SystemExit as ending:
                if _reported_loss(output) and not ending.code:
                    sys.exit(1)
                raise
            if _reported_loss(output):
                sys.exit(1)


def _reported_loss(output: _Guarded) -> bool:
    output.flush()
    if output.failure is None or isinstance(output.failure, BrokenPipeError):
        return False
    cause = output.failure.strerror or output.failure
    print(f"error: cannot write to standard output: {cause}", file=sys.stderr, flush=True)
    return True
