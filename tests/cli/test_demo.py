"""`torchmonte demo`."""

from PIL import Image

from tests.support.processes import python


def test_demo(tmp_path):
    before, after, wrote = python("-m", "torchmonte", "demo", cwd=tmp_path).splitlines()
    assert float(after.split()[-2]) > float(before.split()[-2]) + 10
    assert Image.open(tmp_path / wrote.split()[-1]).size == (768, 384)
