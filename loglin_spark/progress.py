"""Progress goes to the `loglin_spark` logger; `shown` prints it to standard error."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("loglin_spark")
_QUIET_SECONDS = 30


class _Printer(logging.Handler):
    def __init__(self, silent_seconds: float) -> None:
        super().__init__(logging.INFO)
        self.start = self.last = time.time()
        self.thread = threading.get_ident()
        self.silent_seconds = silent_seconds

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self.thread:  # Parallel tasks would talk over each other.
            self.say(record.getMessage())

    def say(self, text: str) -> None:
        self.last = time.time()
        if self.last - self.start >= self.silent_seconds:
            print(f"[{self.last - self.start:6.1f} s] {text}", file=sys.stderr, flush=True)

    def keep_alive(self, done: threading.Event) -> None:
        while not done.wait(1):
            if time.time() - self.last > _QUIET_SECONDS:
                self.say("  still working")


@contextmanager
def shown(enabled: bool = True, silent_seconds: float = 0.0) -> Iterator[None]:
    """Print progress inside the block, once it has run for `silent_seconds`."""
    if not enabled or log.handlers:
        yield
        return
    printer, done, level, propagate = _Printer(silent_seconds), threading.Event(), log.level, log.propagate
    log.addHandler(printer)
    log.setLevel(logging.INFO)
    log.propagate = False
    threading.Thread(target=printer.keep_alive, args=[done], daemon=True).start()
    try:
        yield
    finally:
        done.set()
        log.removeHandler(printer)
        log.setLevel(level)
        log.propagate = propagate
