"""`denoise_all` on sources that are no torch `Dataset`."""

import pytest
import torch
from torch.utils.data import DataLoader
from torchvision.transforms.v2.functional import to_pil_image

import torchmonte as tm
from tests.support.images import noisy

OPTIONS = {"sigma": 20, "method": "monte"}


class Rows:
    """Like a Hugging Face dataset: no subclass of torch's, with dicts of PIL images."""

    def __init__(self, images):
        self.images = images

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return {"image": to_pil_image(self.images[index]), "label": index}


@pytest.fixture
def images():
    return (255 * noisy(3, size=(12, 16)).clamp(0, 1)).byte()


def test_lists_generators_and_tables_give_what_denoise_gives(images):
    expected = [tm.denoise(image, **OPTIONS) for image in images]
    for source in list(images), tuple(images), (image for image in images):
        torch.testing.assert_close([r.image for r in tm.denoise_all(source, **OPTIONS)], expected)
    run = tm.denoise_all(Rows(images), **OPTIONS)
    assert run.total == 3
    assert [(r.image.tobytes(), r.sample["label"]) for r in run] == [
        (image.numpy().tobytes(), k) for k, image in enumerate(expected)
    ]


def test_a_generator_of_paths_is_a_list_of_files(images, tmp_path):
    for name, image in zip("abc", images, strict=True):
        to_pil_image(image).save(tmp_path / f"{name}.png")
    tm.denoise_all(tmp_path.glob("[ab].png"), tmp_path / "out", **OPTIONS).finish()
    assert sorted(path.name for path in (tmp_path / "out").glob("*.png")) == ["a.png", "b.png"]


def test_what_only_looks_like_a_collection_of_images_is_refused(images):
    for source, advice in (
        (images, "call denoise"),
        (images.numpy(), "call denoise"),
        (to_pil_image(images[0]), "call denoise"),
        (DataLoader(images), "its dataset"),
        ({"train": Rows(images)}, "train"),
    ):
        with pytest.raises(TypeError, match=advice):
            tm.denoise_all(source)
    (result,) = tm.denoise_all(iter([images]), **OPTIONS)
    assert "looks like a batch" in result.error
