import io
import sys
import time
from types import SimpleNamespace

from loglin_spark import progress


def work():
    with progress.shown():
        progress.log.info("Fitting [bold]<b>")
        with progress.part(0, 0.5), progress.part(0.5, 1):
            progress.reached(0.2)
            time.sleep(0.7)


def test_a_log_gets_plain_lines_with_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.1)
    work()
    said = capsys.readouterr().err
    assert "Fitting [bold]<b>" in said and "30% done, about 5 s left" in said and "\x1b" not in said


def test_a_terminal_gets_a_bar(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    work()
    assert all(
        part in terminal.getvalue() for part in ("Fitting [bold]<b>", "30% done, about 5 s left", "\x1b[")
    )


def test_a_notebook_gets_one_output_that_is_updated_and_cleared(monkeypatch):
    updates = []
    output = SimpleNamespace(update=lambda data, raw: updates.append(data["text/html"]))
    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=1))
    )
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=lambda *_, **__: output))
    work()
    assert (
        updates[0].startswith('<progress value="0.300">') and "&lt;b&gt;" in updates[0] and updates[-1] == ""
    )
