import os

import pytest

from hepcount import InputError
from hepcount._util.output import make_folder


def test_a_folder_is_made_and_left_empty(tmp_path):
    make_folder(tmp_path / "a" / "b")
    assert not list((tmp_path / "a" / "b").iterdir())


def test_a_read_only_folder_is_refused_before_the_work(tmp_path):
    folder = tmp_path / "plots"
    folder.mkdir(mode=0o500)
    if os.access(folder, os.W_OK):
        pytest.skip("this user may write anywhere")
    with pytest.raises(InputError, match=r"cannot write .*plots: Permission denied"):
        make_folder(folder)
