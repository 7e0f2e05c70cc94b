import os
import stat

import pytest

from gpflow_mogp._atomic import replacing

pytestmark = pytest.mark.skipif(os.name != "posix", reason="permissions and pipes of POSIX")


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_the_draft_is_private_and_the_file_keeps_its_permissions(tmp_path, mode):
    path = tmp_path / "model"
    path.touch()
    path.chmod(mode)
    with replacing(path) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
        file.write(b"new")
    assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode)) == (b"new", mode)


def test_a_new_file_has_the_usual_permissions_and_is_synced_with_its_folder(tmp_path, monkeypatch):
    synced, path = [], tmp_path / "model"
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    with replacing(path):
        (tmp_path / "plain").touch()
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_a_failure_leaves_the_old_file_and_no_draft(tmp_path):
    (tmp_path / "model").write_bytes(b"old")
    with pytest.raises(TypeError), replacing(tmp_path / "model") as file:
        file.write("not bytes")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("name", ["pipe", "link"])
def test_a_pipe_is_refused_and_left_in_place(tmp_path, name):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to(tmp_path / "pipe")
    with pytest.raises(OSError, match="ordinary file"), replacing(tmp_path / name):
        pass
    assert (tmp_path / "pipe").is_fifo()
