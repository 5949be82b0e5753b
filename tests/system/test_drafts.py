import os
import subprocess
import sys

import pytest

from sojourn.system import drafts
from sojourn.system.drafts import replacing

KILLED = """
import os, pathlib, runpy, sys
with runpy.run_path(sys.argv[1])["replacing"](pathlib.Path(sys.argv[2])) as file:
    file.write("half")
    os.kill(os.getpid(), 9)
"""


def test_killed_writers_leave_the_old_text_and_one_draft_until_the_next_write(tmp_path):
    (path := tmp_path / "learned[1].jsonl").write_text("old")
    (tmp_path / "learned[1].jsonl.20260101").touch()  # a user's own copy
    for _ in range(3):
        subprocess.run([sys.executable, "-S", "-c", KILLED, drafts.__file__, path], check=False)
    assert (path.read_text(), len(os.listdir(tmp_path))) == ("old", 3)
    with replacing(path) as file:
        file.write("new")
    assert (path.read_text(), len(os.listdir(tmp_path))) == ("new", 2)


def test_of_two_writers_at_once_the_later_wins_whole(tmp_path):
    with replacing(path := tmp_path / "state") as earlier:
        earlier.write("a long text")
        with replacing(path) as later:
            later.write("short")
    assert (path.read_text(), os.listdir(tmp_path)) == ("short", ["state"])


@pytest.mark.parametrize(("private", "mode"), [(False, 0o644), (True, 0o600)])
def test_a_file_keeps_its_mode_unless_it_is_private(tmp_path, private, mode):
    (path := tmp_path / "state").touch()
    path.chmod(0o644)
    with replacing(path, private=private):
        pass
    assert path.stat().st_mode & 0o777 == mode


def test_a_failed_write_leaves_nothing(tmp_path):
    with pytest.raises(UnicodeError), replacing(tmp_path / "state") as file:
        file.write("é")
    assert os.listdir(tmp_path) == []
