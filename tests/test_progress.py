import io
import sys
import time
from types import SimpleNamespace

import pytest

from loglin_spark import progress


def work(done=3):
    with progress.shown():
        progress.log.info("Fitting [bold]<b>")
        time.sleep(0.2)
        if done:
            progress.counted(done, 100)
        time.sleep(0.5)


@pytest.mark.parametrize("done", [0, 1, 3])
def test_a_log_gets_plain_lines_and_a_time_left_only_where_it_is_known(done, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.1)
    work(done)
    said = capsys.readouterr().err
    assert "Fitting [bold]<b>" in said and "at this stage" in said and "\x1b" not in said
    assert (f"{done} of 100 done" in said, "to go" in said) == (done > 0, done == 3)


def test_a_terminal_gets_a_spinner(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    work()
    assert all(part in terminal.getvalue() for part in ("Fitting [bold]<b>", "3 of 100 done", "\x1b["))


def test_a_notebook_gets_one_output_that_is_updated_and_cleared(monkeypatch):
    updates = []
    output = SimpleNamespace(update=lambda data, raw: updates.append(data["text/html"]))
    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=1))
    )
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=lambda *_, **__: output))
    work()
    assert (
        updates[0].startswith('<progress value="0.030">') and "&lt;b&gt;" in updates[0] and updates[-1] == ""
    )
