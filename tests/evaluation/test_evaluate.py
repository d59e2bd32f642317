import numpy as np
import pytest
import torch
from PIL import Image
from skimage.metrics import structural_similarity
from typer.testing import CliRunner

from torchmonte.cli import app
from torchmonte.evaluation import NOISY, Noise, evaluate, ssim


def blocks(dtype=np.uint8):
    return (
        np.kron([[60, 180], [200, 90]], np.ones((32, 32))) * (np.iinfo(dtype).max // 255)
    ).astype(dtype)


def save(folder, name, pixels):
    folder.mkdir(exist_ok=True)
    Image.fromarray(pixels).save(folder / name)
    return folder


def test_ssim_equals_that_of_scikit_image():
    a = torch.rand(2, 3, 20, 31, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    b = (a + a.roll(1, -1)) * 0.4
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1}
    expected = [
        structural_similarity(x, y, channel_axis=0, **options)
        for x, y in zip(a.numpy(), b.numpy(), strict=True)
    ]
    assert ssim(a, b).tolist() == pytest.approx(expected, abs=1e-10)
    assert ssim(a[..., :1, :4], a[..., :1, :4]).tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize(("dtype", "sigma"), [(np.uint8, 25.5), (np.uint16, 6553.5)])
def test_methods_get_the_same_noise_in_the_files_own_levels(tmp_path, dtype, sigma):
    given = []
    methods = dict.fromkeys("ab", lambda images, level: given.append((images, level)) or images)
    result = evaluate(save(tmp_path, "a.png", blocks(dtype)), methods, Noise(sigma))
    assert result.mean(NOISY).psnr == pytest.approx(20, abs=0.3)
    assert torch.equal(given[0][0], given[-1][0]) and given[0][1] == pytest.approx(0.1)
    evaluate(tmp_path, methods, Noise(sigma, blind=True))
    assert torch.equal(given[0][0], given[-1][0]) and given[-1][1] is None


def test_pairs_are_matched_by_name(tmp_path, caplog):
    clean = save(save(tmp_path / "clean", "a.png", blocks()), "lonely.png", blocks())
    noisy = save(tmp_path / "noisy", "a.png", blocks() + 51)
    result = evaluate(clean, {"less": lambda images, _: images - 0.19}, Noise(folder=noisy))
    assert result.mean(NOISY).psnr == pytest.approx(13.98, abs=0.01)
    assert result.mean("less").psnr == pytest.approx(40, abs=0.01)
    assert result.failed == [clean / "lonely.png"] and "lonely.png" in caplog.text


def test_command_prints_a_table_and_tells_of_bad_files(tmp_path):
    arguments = ["evaluate", str(save(tmp_path, "a.png", blocks())), "--method", "monte"]
    result = CliRunner().invoke(app, arguments)
    header, before, after, _ = (line.split() for line in result.output.splitlines())
    assert result.exit_code == 0 and {"PSNR", "SSIM", "ms/image"} <= set(header)
    assert float(before[2]) == pytest.approx(20.17, abs=0.3)
    assert float(after[1]) > float(before[2]) + 5 and float(after[2]) > float(before[3])

    (tmp_path / "b.png").write_bytes(b"")
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 1 and after[1] in result.output and "1 failed" in result.output
