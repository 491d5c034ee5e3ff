"""Progress goes to the `loglin_spark` logger. `shown` makes a bar of it, or plain lines for a log.

The work says how far it is with `part`, `reached` and `approach`, and the time left is estimated from that.
"""

import html
import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import accumulate

log = logging.getLogger("loglin_spark")
_QUIET_SECONDS, _TICK = 20, 0.5
_TOO_EARLY = 0.04
"""The share of the work before which the time left is anyone's guess."""


class _Place(threading.local):
    """Of this thread's work, the stretch that is under way, and where it is shown."""

    span = 0.0, 1.0
    display: "_Display | None" = None


_place = _Place()


@contextmanager
def part(start: float, end: float) -> Iterator[None]:
    """The block is this stretch of the work around it."""
    outer = low, high = _place.span
    _place.span = low + start * (high - low), low + end * (high - low)
    reached(0)
    try:
        yield
        reached(1)
    finally:
        _place.span = outer


class Parts:
    """Stretches in proportion to their costs."""

    def __init__(self, *costs: float) -> None:
        self._ends = [end / sum(costs) for end in accumulate(costs, initial=0)]

    def __getitem__(self, number: int) -> AbstractContextManager[None]:
        return part(self._ends[number], self._ends[number + 1])


def reached(share: float) -> None:
    if _place.display:
        low, high = _place.span
        _place.display.reach(low + min(1.0, max(0.0, share)) * (high - low))


def approach(steps: int, usual: float) -> None:
    """For a loop that ends when it ends, after about so many steps."""
    reached(0.8 * steps / usual if steps <= usual else 1 - 0.2 * usual / steps)


class _Display(logging.Handler):
    """Plain lines."""

    def __init__(self, silent_seconds: float) -> None:
        super().__init__(logging.INFO)
        self.start = self.last = self.marked = time.time()
        self.thread, self.silent_seconds = threading.get_ident(), silent_seconds
        self.share, self.stage = 0.0, "Starting"

    def reach(self, share: float) -> None:
        if share > self.share:
            self.share, self.marked = share, time.time()

    @property
    def elapsed(self) -> float:
        return time.time() - self.start

    def outlook(self) -> str:
        if not _TOO_EARLY <= self.share < 1:
            return f"{self.share:.0%} done"
        # A step that runs late lengthens the estimate, and never takes it to zero.
        whole = max(
            (self.marked - self.start) / self.share, self.elapsed / (self.share + 0.3 * (1 - self.share))
        )
        left = whole - self.elapsed
        span = (
            f"{5 * (left // 5 + 1):.0f} s"
            if left < 90
            else f"{left / 60:.0f} min"
            if left < 7200
            else f"{left / 3600:.1f} h"
        )
        return f"{self.share:.0%} done, about {span} left"

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self.thread:  # Parallel tasks would talk over each other.
            text = record.getMessage()
            self.stage = self.stage if text.startswith(" ") else text
            if self.elapsed >= self.silent_seconds:
                self.say(text)

    def say(self, text: str) -> None:
        self.last = time.time()
        print(f"[{self.elapsed:6.1f} s] {text}", file=sys.stderr, flush=True)

    def tick(self) -> None:
        if time.time() - self.last > _QUIET_SECONDS:
            self.say(f"  {self.outlook()}")

    def finish(self) -> None:
        """Take any bar away."""


class _Terminal(_Display):
    """A bar, under a line for each stage."""

    def __init__(self, silent_seconds: float) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn

        super().__init__(silent_seconds)
        columns = SpinnerColumn(), BarColumn(24), TextColumn("{task.description}", markup=False)
        self.bar = Progress(
            *columns, console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False
        )
        self.task, self.started = self.bar.add_task("", total=1), False

    def say(self, text: str) -> None:
        if not text.startswith(" "):
            self.bar.console.print(
                f"[{self.elapsed:6.1f} s] {text}", markup=False, highlight=False, emoji=False, soft_wrap=True
            )

    def tick(self) -> None:
        if not self.started:
            self.started = True
            self.bar.start()
        self.bar.update(self.task, completed=self.share, description=self.outlook(), refresh=True)

    def finish(self) -> None:
        if self.started:
            self.bar.stop()


class _Notebook(_Display):
    """One output that is updated in place, which needs no widgets."""

    def __init__(self, silent_seconds: float) -> None:
        super().__init__(silent_seconds)
        self.output = sys.modules["IPython.display"].display(
            {"text/html": "", "text/plain": ""}, raw=True, display_id=True
        )

    def say(self, text: str) -> None:
        """The next tick shows the stage."""

    def tick(self) -> None:
        words = f"{self.outlook()} · {self.stage}"
        bar = f'<progress value="{self.share:.3f}"></progress> {html.escape(words)}'
        self.output.update({"text/html": bar, "text/plain": words}, raw=True)

    def finish(self) -> None:
        self.output.update({"text/html": "", "text/plain": ""}, raw=True)


def _display(silent_seconds: float) -> _Display:
    with suppress(AttributeError, KeyError):
        if (
            hasattr(sys.modules["IPython"].get_ipython(), "kernel")
            and (shown := _Notebook(silent_seconds)).output
        ):
            return shown
    return _Terminal(silent_seconds) if sys.stderr and sys.stderr.isatty() else _Display(silent_seconds)


@contextmanager
def shown(enabled: bool = True, silent_seconds: float = 0.0) -> Iterator[None]:
    """Show progress inside the block, once it has run for `silent_seconds`."""
    if not enabled or log.handlers:
        yield
        return
    display, done, level, propagate = _display(silent_seconds), threading.Event(), log.level, log.propagate

    def tick() -> None:
        while not done.wait(_TICK):
            if display.elapsed >= silent_seconds:
                display.tick()

    ticker = threading.Thread(target=tick, daemon=True)
    log.addHandler(display)
    log.setLevel(logging.INFO)
    log.propagate, _place.display = False, display
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()
        display.finish()
        log.removeHandler(display)
        log.setLevel(level)
        log.propagate, _place.display = propagate, None
