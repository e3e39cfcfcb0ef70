"""How a command runs: who prints what and where, and how it ends on all ranks."""

import json
import logging
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from rich.console import Console
from rich.markup import escape

from fracfem._errors import AccuracyWarning, InputError, SetupError, SolverError
from fracfem._stack import require_mpi

_STATUS = {InputError: 2, SolverError: 1, SetupError: 1}
INACCURATE = 3
# Without a terminal, progress is printed as lines: none for a short run, and few for a long one.
_FIRST_LINE_MS, _BETWEEN_LINES_MS = 5000.0, 3000.0


class Terminal:
    """Rank 0 prints results to standard output, and all else to standard error."""

    def __init__(self) -> None:
        require_mpi()
        from fracfem._parallel import world

        self.comm = world()
        self.root = self.comm.rank == 0
        self.out = Console(quiet=not self.root, markup=False, highlight=False, emoji=False)
        self.err = Console(
            stderr=True, quiet=not self.root, markup=False, highlight=False, emoji=False
        )

    def json(self, document: object) -> None:
        if self.root:
            print(json.dumps(document, allow_nan=False), flush=True)

    def say(self, message: str) -> None:
        self.err.print(printable(message), soft_wrap=True)

    @contextmanager
    def progress(self) -> Iterator[None]:
        """Show the stages of the work: as a spinner, or as lines once it has taken a while."""
        with ExitStack() as stack:
            status = (
                stack.enter_context(self.err.status("starting")) if self.err.is_terminal else None
            )
            self.err.show_cursor(True)  # Ctrl-C would leave it hidden
            terminal = self

            class Handler(logging.Handler):
                due = _FIRST_LINE_MS  # since the start

                def emit(self, record: logging.LogRecord) -> None:
                    if status:
                        status.update(escape(printable(record.getMessage())))
                    elif record.relativeCreated > self.due:
                        self.due = record.relativeCreated + _BETWEEN_LINES_MS
                        terminal.say(f"{record.getMessage()} ...")

            logger, handler = logging.getLogger("fracfem"), Handler()
            logger.setLevel(logging.INFO)
            logger.addHandler(handler)
            stack.callback(logger.removeHandler, handler)
            yield


def printable(text: str) -> str:
    """Control characters from users' files must not reach the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


@contextmanager
def running() -> Iterator[Terminal]:
    """Turn failures into one message and an exit status."""
    terminal = None
    # Python's own handler waits for compiled code, where a rank may wait for one that has left.
    # Files are replaced whole, so it is safe to stop at once.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        terminal = Terminal()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the commands print them once
            yield terminal
    except (InputError, SolverError, SetupError) as error:  # these reach every rank
        if terminal is None or terminal.root:
            print(printable(f"error: {error}"), file=sys.stderr, flush=True)
        sys.exit(next(status for kind, status in _STATUS.items() if isinstance(error, kind)))
    except BrokenPipeError:
        os._exit(1)
    except Exception:
        if terminal is not None and terminal.comm.size > 1:
            from fracfem._parallel import abort

            traceback.print_exc()
            abort(1)
        raise


@contextmanager
def blaming(path: object) -> Iterator[None]:
    """Name the problem file in messages that come from solving it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
