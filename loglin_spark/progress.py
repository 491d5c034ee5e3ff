"""Progress goes to the `loglin_spark` logger; `shown` prints it to standard error."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("loglin_spark")


class _Printer(logging.Handler):
    def __init__(self, silent_seconds: float) -> None:
        super().__init__(logging.INFO)
        self.start = time.time()
        self.thread = threading.get_ident()
        self.silent_seconds = silent_seconds

    def emit(self, record: logging.LogRecord) -> None:
        elapsed = record.created - self.start
        # Parallel tasks would talk over each other.
        if elapsed >= self.silent_seconds and record.thread == self.thread:
            print(f"[{elapsed:6.1f} s] {record.getMessage()}", file=sys.stderr, flush=True)


@contextmanager
def shown(enabled: bool = True, silent_seconds: float = 0.0) -> Iterator[None]:
    """Print progress inside the block, once it has run for `silent_seconds`."""
    if not enabled or log.handlers:
        yield
        return
    printer, level, propagate = _Printer(silent_seconds), log.level, log.propagate
    log.addHandler(printer)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(printer)
        log.setLevel(level)
        log.propagate = propagate
