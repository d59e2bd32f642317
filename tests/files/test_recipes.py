"""The recipe that outputs carry, read back by each format's own library."""

import json
import re
from xml.etree import ElementTree

import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from PIL.PngImagePlugin import PngInfo

import torchmonte as tm
from tests.support.folders import noisy_levels
from tests.support.formats import variant
from torchmonte import files
from torchmonte.data.check import Doubt, ImageReport
from torchmonte.diagnosis import recipe

OWN = "Plate 7, kept at 37 C, and described at such a length that it fills a whole line"
RDF = 'xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"'
XMP = (
    f'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF {RDF}><rdf:Description xmlns:dc="dc#">'
    f"<dc:source>{OWN}</dc:source></rdf:Description></rdf:RDF></x:xmpmeta>"
)
SUFFIXES = ["png", "jpg", "webp", "pgm", "tif", "nii.gz", "mrc", "fits", "fits.gz", "fits.fz"]
PIXELS = noisy_levels(12, 16)


def make(path, labels=(OWN,)):
    """A file with a text of the user's own where the recipe is to go."""
    image, suffix = Image.fromarray(PIXELS), path.name.partition(".")[2]
    if suffix in ("png", "jpg", "webp"):
        (info := PngInfo()).add_text("Comment", OWN)
        own = {"png": {"pnginfo": info}, "jpg": {"comment": OWN}, "webp": {"xmp": XMP.encode()}}
        image.save(path, **own[suffix])
    elif suffix == "pgm":
        path.write_bytes(f"P5\n# {OWN}\n16 12 255\n".encode() + PIXELS.tobytes())
    elif suffix == "tif":
        tifffile.imwrite(path, PIXELS, extratags=[(37395, "s", 0, OWN, True)])
    elif suffix == "nii.gz":
        scan = nibabel.Nifti1Image(PIXELS, np.eye(4))
        scan.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", OWN.encode()))
        scan.to_filename(path)
    elif suffix == "mrc":
        with mrcfile.new(path, PIXELS.astype("f4")) as file:
            file.header.label[: len(labels)], file.header.nlabl = labels, len(labels)
    elif suffix == "dcm":
        variant(path, DerivationDescription=" ".join(labels))
    else:
        unit = (fits.CompImageHDU if suffix == "fits.fz" else fits.PrimaryHDU)(PIXELS)
        unit.header.add_history(OWN[:26])
        unit.header.add_history(OWN[27:])
        unit.writeto(path, checksum=True)
    return path


def text_in(path):
    suffix = path.name.partition(".")[2]
    if suffix == "png":
        lines = Image.open(path).text.values()
    elif suffix == "jpg":
        lines = [body.decode() for name, body in Image.open(path).applist if name == "COM"]
    elif suffix == "webp":
        lines = ElementTree.fromstring(Image.open(path).info["xmp"]).itertext()
    elif suffix == "pgm":
        assert Image.open(path).size == (16, 12)
        lines = re.findall("#(.*)", path.read_bytes()[: -PIXELS.size].decode())
    elif suffix == "tif":
        lines = [tifffile.TiffFile(path).pages.first.tags["ImageHistory"].value]
    elif suffix == "nii.gz":
        lines = [e.get_content().decode() for e in nibabel.load(path).header.extensions]
    elif suffix == "mrc":
        assert mrcfile.validate(path)
        with mrcfile.open(path) as file:
            lines = file.get_labels()
    elif suffix == "dcm":
        lines = [pydicom.dcmread(path).DerivationDescription]
    else:
        with fits.open(path, disable_image_compression=True) as units:
            assert units[-1].verify_checksum()
        with fits.open(path) as units:
            lines = list(units[-1].header["HISTORY"])
    return " ".join(" ".join(lines).split())


def denoised(source, output, sigma=20, **options):
    (result,) = tm.denoise_all(source, output, method="monte", sigma=sigma, **options)
    assert result.status == "denoised", result.error
    return result


@pytest.mark.parametrize("suffix", [*SUFFIXES, "dcm"])
def test_each_pass_adds_its_recipe_and_loses_nothing(tmp_path, suffix):
    first = denoised(make(tmp_path / f"a.{suffix}"), tmp_path / f"b.{suffix}")
    second = denoised(first.output, tmp_path / f"c.{suffix}", sigma=5)
    assert ["already denoised" in " ".join(r.notes) for r in (first, second)] == [False, True]
    text = text_in(second.output)
    assert [text.count(part) for part in (OWN, first.recipe, second.recipe)] == [1, 1, 1]
    assert files.read(second.output).old_recipes == (first.recipe, second.recipe)


def test_recipes_pass_from_format_to_format(tmp_path):
    np.save(source := tmp_path / "a.npy", PIXELS)
    for step, suffix in enumerate(["jpg", "png", "pgm", "tif", "fits.fz", "nii.gz", "webp", "png"]):
        earlier = files.read(source).old_recipes
        result = denoised(source, source := tmp_path / f"{step}.{suffix}", sigma=step + 1)
        assert len(earlier) == step and text_in(source) == " ".join([*earlier, result.recipe])
        assert not re.search("chunks|comment|tags|XMP", " ".join(result.notes))
    assert "not kept: the recipe" in " ".join(denoised(source, tmp_path / "z.bmp").notes)


@pytest.mark.parametrize(("suffix", "count"), [("mrc", 9), ("mrc", 10), ("dcm", 12)])
def test_a_full_header_shortens_the_recipe_and_not_the_users_text(tmp_path, suffix, count):
    result = denoised(make(tmp_path / f"a.{suffix}", [OWN] * count), tmp_path / f"b.{suffix}")
    assert text_in(result.output).count(OWN) == count and "no more room" in " ".join(result.notes)
    assert len(files.read(result.output).old_recipes) == (count != 10)


@pytest.mark.parametrize("kind", [{"imagej": True}, {"ome": True}, {"software": "Scope 2"}])
def test_a_stack_keeps_its_description_and_stays_in_one_piece(tmp_path, kind):
    tifffile.imwrite(tmp_path / "a.tif", noisy_levels(5, 2, 12, 16), **kind)
    result = denoised(tmp_path / "a.tif", tmp_path / "b.tif")
    before, after = (tifffile.TiffFile(path) for path in (result.source, result.output))
    for name in "description", "software":
        assert getattr(after.pages.first, name) == getattr(before.pages.first, name)
    assert tifffile.memmap(result.output).shape == (5, 2, 12, 16)
    assert text_in(result.output) == result.recipe


def test_the_noise_found_is_reported_and_does_not_split_a_dicom_series(tmp_path):
    (source := tmp_path / "in").mkdir()
    for sigma in 10, 40:
        pixels = np.random.default_rng(0).normal(1000, sigma, (64, 64)).astype(np.uint16)
        variant(source / f"{sigma}.dcm", pixels=pixels)
    results = list(tm.denoise_all(source, tmp_path / "out", report=tmp_path / "report"))
    lines = (tmp_path / "report").read_text().splitlines()
    assert {json.loads(line)["recipe"] for line in lines} == {r.recipe for r in results}
    for result in results:
        assert result.recipe.endswith(f"noise: even noise, mean sigma {result.sigma[0]:.3g}.")
    assert len({pydicom.dcmread(r.output).SeriesInstanceUID for r in results}) == 1
    (alone,) = tm.denoise_all(results[0].source, tmp_path / "alone.dcm")
    assert alone.output.read_bytes() == results[0].output.read_bytes()


def test_a_label_map_gets_no_recipe_in_any_format(tmp_path):
    labels = nibabel.Nifti1Image(PIXELS, np.eye(4))
    labels.header.set_intent("label")
    labels.to_filename(tmp_path / "a.nii")
    for name in "b.nii", "b.tif":
        result = denoised(tmp_path / "a.nii", tmp_path / name)
        assert not result.recipe and b"torchmonte" not in result.output.read_bytes()


def test_a_recipe_tells_of_warnings_and_of_what_was_left():
    plain, left = ImageReport(notes=("a hint",)), ImageReport(notes=(Doubt("stars"),), kept=(True,))
    words = [recipe.in_words("x", reports) for reports in ([plain], [left], [plain, left])]
    assert [re.findall(r"\((.*)\)", text) for text in words] == [
        [],
        ["left unchanged, with a warning"],
        ["partly left unchanged, with a warning"],
    ]
