"""The line that long work shows."""

import io
import sys
import threading

import pytest

from relrisk._numerics import progress as module
from relrisk._numerics.progress import progress


class Screen(io.StringIO):
    """Lets a test wait for a text, in place of sleeping."""

    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def shows(self, text):
        with self.changed:
            return self.changed.wait_for(lambda: text in self.getvalue(), 60)


def impatient(monkeypatch):
    monkeypatch.setattr(module, "_PATIENCE", 0)
    monkeypatch.setattr(module, "_INTERVAL", 0.005)
    monkeypatch.setattr(sys, "stderr", Screen())
    return sys.stderr


def test_long_work_shows_its_name_then_its_steps_and_is_erased(monkeypatch):
    screen = impatient(monkeypatch)
    with progress("Fitting"):
        assert screen.shows("Fitting: 00:0")
        with progress("Bootstrap", 8) as stage, progress("Refitting"):
            stage.done += 2
            assert screen.shows("2/8")
    assert "Refitting" not in screen.getvalue()
    assert not screen.getvalue().split("\r")[-2].strip()


def test_quick_work_shows_nothing_and_leaves_no_thread(monkeypatch, capsys):
    monkeypatch.setattr(module, "_PATIENCE", 600)
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError):
        progress("Fitting")(lambda: 1 / 0)()
    assert threading.active_count() <= before
    assert capsys.readouterr().err == ""
    screen = impatient(monkeypatch)
    with progress("Next"):
        assert screen.shows("Next")
