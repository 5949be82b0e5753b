"""Who may read the state file, and what is never written over."""

import threading
from pathlib import Path

from sojourn.engine import state
from sojourn.engine.state import StateFile

VERSION_1 = Path(__file__).with_name("state-v1.jsonl")


def test_it_is_written_in_the_background_and_for_its_owner_alone_as_is_a_damaged_copy(tmp_path):
    learned, file = StateFile(VERSION_1).load(), StateFile(tmp_path / "state")
    file.path.write_text("damaged")
    assert file.load() is None
    file.save_in_background(learned)
    for thread in threading.enumerate():
        if thread.name == "sojourn-state":
            thread.join()
    assert file.load() == learned
    assert [path.stat().st_mode & 0o777 for path in tmp_path.iterdir()] == [0o600, 0o600]


def test_a_damaged_file_that_cannot_be_copied_aside_is_not_written_over(tmp_path):
    file = StateFile(tmp_path / ("s" * 245))  # the copy's name would be too long
    file.path.write_text("damaged")
    assert file.load() is None
    file.path = file.path.rename(tmp_path / "state")
    file.save(StateFile(VERSION_1).load())
    assert file.path.read_text() == "damaged"


def test_a_file_that_is_too_large_is_left_alone(tmp_path, monkeypatch, caplog):
    learned, file = StateFile(VERSION_1).load(), StateFile(tmp_path / "state")
    monkeypatch.setattr(state, "_MAX_BYTES", 99)
    file.path.write_text("x" * 100)
    assert file.load() is None and "too large" in caplog.text
    file.save(learned)
    assert file.path.read_text() == "x" * 100
