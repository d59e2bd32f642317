"""What a file's pixels stand for: labels, bands, raw data, and metadata that depends on them."""

import struct

import imagecodecs
import nibabel
import numpy as np
import png
import pytest
import skimage.data
import tifffile
from PIL import Image

from tests.support.formats import noise, ramp, rewrite, write_png
from torchmonte import files

RANDOM = np.random.default_rng(0)
CELLS = np.kron(noise(12, 12, top=999), np.ones((9, 9), np.uint16))
CLASSES = (CELLS % 8).astype(np.uint8)
ROWS, COLUMNS = np.mgrid[:108, :108]
DISC = np.hypot(ROWS - 54, COLUMNS - 54) < 20
SAMPLES = {
    "instances": (CELLS, True),
    "instances on a background": (CELLS * (CELLS > 900), True),
    "large": (np.kron(CLASSES, np.ones((12, 12), np.uint8)), True),
    "speckled land cover": (
        np.where(noise(108, 108) < 50, noise(108, 108)[::-1] % 8, CLASSES),
        True,
    ),
    "coloured classes": (noise(8, 3)[CLASSES], True),
    "mask": (DISC * np.uint8(255), True),
    "photograph": (skimage.data.camera(), False),
    "dark photograph": (skimage.data.camera() // 8, False),
    "colour photograph": (skimage.data.astronaut(), False),
    "photograph in 16 colours": (
        np.asarray(Image.fromarray(skimage.data.chelsea()).quantize(16).convert("RGB")),
        False,
    ),
    "masked scan": (noise(108, 108) * DISC, False),
    "sparse counts": (RANDOM.poisson(0.05, (108, 108)), False),
    "few counts": (RANDOM.poisson(0.1 + 2 * DISC), False),
    "faint noise": (np.rint(COLUMNS / 20 + RANDOM.normal(0, 0.4, DISC.shape)), False),
    "gradient": (COLUMNS // 5, False),
    "constant": (np.zeros((9, 9), np.uint8), False),
    "one row": (CELLS[:1], False),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_likely_label_maps(name):
    pixels, expected = SAMPLES[name]
    assert files.looks_like_labels(files.Stack.of_pixels(pixels[None])) is expected


def test_nifti_labels_are_declared_and_keep_their_type(tmp_path):
    image = nibabel.Nifti1Image(CELLS, np.eye(4))
    image.header.set_intent("label")
    image.to_filename(tmp_path / "a.nii.gz")
    picture = files.as_dtype(files.read(tmp_path / "a.nii.gz"), "float32")
    assert picture.stacks[0].labels
    assert "label map" in files.write(picture, tmp_path / "b.nii.gz")[0]
    assert (tmp_path / "b.nii.gz").read_bytes() == (tmp_path / "a.nii.gz").read_bytes()
    with pytest.raises(ValueError, match="label map"):
        rewrite(tmp_path / "a.nii.gz", "jpg")

    picture.colour[:] = 5
    files.write(picture, tmp_path / "edited.nii.gz")
    assert (nibabel.load(tmp_path / "edited.nii.gz").get_fdata() == 5).all()


def test_palette_with_categories_is_copied_with_its_palette(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", CLASSES, colormap=noise(3, 256, top=65535))
    assert not files.read(tmp_path / "a.tif").stacks[0].labels
    names = "<CategoryNames><Category>Water</Category></CategoryNames>"
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{names}</PAMDataset>")
    output, notes = rewrite(tmp_path / "a.tif")
    assert output.read_bytes() == (tmp_path / "a.tif").read_bytes()
    assert "label map" in notes and "expanded" not in notes
    assert "Water" in (tmp_path / "out.tif.aux.xml").read_text()


def test_only_declared_colour_is_rgb(tmp_path):
    bands = {"photometric": "minisblack", "planarconfig": "separate"}
    tifffile.imwrite(tmp_path / "stains.tif", noise(3, 5, 7), **bands)
    tifffile.imwrite(tmp_path / "rgb.tif", noise(5, 7, 3))
    np.save(tmp_path / "a.npy", noise(5, 7, 3))
    header = b"P7\nWIDTH 1\nHEIGHT 1\nDEPTH 4\nMAXVAL 255\nTUPLTYPE BANDS\nENDHDR\n"
    (tmp_path / "a.pam").write_bytes(header + b"abcd")
    stains, rgb, array, pam = (
        files.read(tmp_path / name).stacks[0]
        for name in ("stains.tif", "rgb.tif", "a.npy", "a.pam")
    )
    assert (stains.space, stains.colour.shape[1], stains.declares_space) == ("other", 3, True)
    assert (rgb.space, rgb.declares_space, array.declares_space) == ("rgb", True, False)
    assert (pam.space, pam.alpha) == ("other", None)
    assert rewrite(tmp_path / "a.pam")[0].read_bytes().endswith(b"abcd")


@pytest.mark.parametrize("name", ["a.nef", "renamed.tif", "preview.DNG", "fuji"])
def test_camera_raw_is_refused(tmp_path, name):
    with tifffile.TiffWriter(tmp_path / name) as tiff:
        tiff.write(noise(4, 4, 3), subfiletype=1, subifds=1)
        tiff.write(noise(16, 16), photometric="minisblack" if "preview" in name else "cfa")
    if name == "fuji":
        (tmp_path / name).write_bytes(b"FUJIFILMCCD-RAW 0201")
    with pytest.raises(ValueError, match=f"{name}: it is a camera raw file; develop"):
        files.measure(tmp_path / name)


def test_unknown_extra_sample_is_alpha_as_in_libtiff(tmp_path, caplog):
    source = tmp_path / "a.tif"
    tifffile.imwrite(source, noise(5, 7, 2), photometric="minisblack", extrasamples=[2])
    entry = struct.pack("<HHI", 338, 3, 1)
    source.write_bytes(source.read_bytes().replace(entry + b"\2\0", entry + b"\xe7\3"))
    with Image.open(rewrite(source)[0]) as image:
        assert image.mode == "LA" and np.array_equal(image, noise(5, 7, 2))
    assert not caplog.records


def test_jpeg_planes_are_read(tmp_path):
    planes = np.moveaxis(ramp(), -1, 0).copy()
    # Without the JFIF segment, as libtiff writes them.
    strips = [b"\xff\xd8" + bytes(imagecodecs.jpeg8_encode(p, level=98))[20:] for p in planes]
    options = {"photometric": "rgb", "planarconfig": "separate", "compression": "jpeg"}
    tifffile.imwrite(tmp_path / "a.tif", iter(strips), shape=planes.shape, dtype="u1", **options)
    got = tifffile.imread(rewrite(tmp_path / "a.tif")[0])
    assert np.abs(got.astype(int) - planes).max() < 4


def test_64_bit_integers_with_a_predictor_are_written(tmp_path):
    values = noise(5, 7).astype(np.int64) << 40
    tifffile.imwrite(tmp_path / "a.tif", values, compression="zlib", predictor=2)
    assert np.array_equal(tifffile.imread(rewrite(tmp_path / "a.tif")[0]), values)


@pytest.mark.parametrize(
    ("bits", "masks"),
    [
        (32, (0xFF00, 0xFF0000, 0xFF, 0xFF000000)),
        (32, (0x3FF00000, 0xFFC00, 0x3FF, 0xC0000000)),
        (32, (0xFFE00000, 0x1FFC00, 0x3FF, 0)),
        (16, (0xF00, 0xF0, 0xF, 0xF000)),
    ],
)
def test_bmp_with_any_bit_fields_comes_back(tmp_path, bits, masks):
    words = noise(5, 7, top=2**bits - 1)
    rows = b"".join(row.tobytes() + bytes(-row.nbytes % 4) for row in words[::-1])
    header = struct.pack("<IiiHHI20x4I", 56, 7, 5, 1, bits, 3, *masks)
    source = tmp_path / "a.bmp"
    source.write_bytes(struct.pack("<2sI4xI", b"BM", 70 + len(rows), 70) + header + rows)
    (stack,) = files.read(source).stacks
    expected = np.stack([(words & mask) / mask for mask in masks if mask], axis=-1)
    np.testing.assert_allclose(stack.squeezed() / stack.peak, expected, atol=1e-4)
    assert rewrite(source)[0].read_bytes() == source.read_bytes()


def test_statistics_are_dropped_from_tiff(tmp_path):
    items = '<Item name="STATISTICS_MEAN" sample="0">3</Item><Item name="SENSOR">x</Item>'
    tags = [(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>", True)]
    tags += [(280, "H", 1, 17, True), (281, "H", 1, 4095, True), (341, "H", 1, 999, True)]
    tifffile.imwrite(tmp_path / "a.tif", noise(5, 7, top=999), extratags=tags)
    output, notes = rewrite(tmp_path / "a.tif")
    with tifffile.TiffFile(output) as tiff:
        kept = tiff.pages.first.tags
        assert kept[42112].value == '<GDALMetadata><Item name="SENSOR">x</Item></GDALMetadata>'
        assert [code in kept for code in (280, 281, 341)] == [False, True, False]
    assert "statistics" in notes


@pytest.mark.parametrize("format", [None, "png"])
def test_xmp_no_longer_announces_the_lost_video(tmp_path, format):
    stale = b' GCamera:MotionPhoto="1" hdrgm:Version="1.0"'
    directory = b'<Container:Directory><Item Length="7"/></Container:Directory>'
    xmp = b'<rdf:Description%s xmp:Rating="5">%s</rdf:Description>'
    Image.fromarray(ramp()).save(tmp_path / "a.jpg", xmp=xmp % (stale, directory))
    output, notes = rewrite(tmp_path / "a.jpg", format)
    with Image.open(output) as image:
        assert image.info["xmp"] == xmp % (b"", b"") and "motion photo" in notes


def test_png_chunks_that_are_unsafe_to_copy_are_dropped(tmp_path):
    source = write_png(tmp_path / "a.png", noise(4, 4), greyscale=True, gamma=0.5)
    *chunks, end = png.Reader(bytes=source.read_bytes()).chunks()
    with source.open("wb") as file:
        png.write_chunks(file, [*chunks, (b"prVW", b"old pixels"), (b"prVw", b"lasting"), end])
    output, notes = rewrite(source)
    names = [name for name, _ in png.Reader(bytes=output.read_bytes()).chunks()]
    assert names == [b"IHDR", b"gAMA", b"prVw", b"IDAT", b"IEND"] and "prVW" in notes


def test_sidecars_follow_and_replace_nothing_unasked(tmp_path):
    Image.fromarray(ramp()).save(tmp_path / "a.png")
    xml = "<PAMDataset><SRS>UTM</SRS>%s</PAMDataset>"
    stale = '<MDI key="STATISTICS_MEAN">3</MDI><Histograms><HistItem/></Histograms>'
    for name, text in {"a.PGW": "10", "a.prj": "UTM", "a.png.aux.xml": xml % stale}.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "out.prj").write_text("mine")
    assert files.scan(tmp_path).others == ["out.prj"]

    output, notes = rewrite(tmp_path / "a.png", "tif")
    assert (tmp_path / "out.tfw").read_text() == "10"
    assert (tmp_path / "out.tif.aux.xml").read_text() == xml % "" and "statistics" in notes
    assert (tmp_path / "out.prj").read_text() == "mine" and "out.prj exists" in notes
    files.write(files.read(tmp_path / "a.png"), output, files.format_named("tif"), overwrite=True)
    assert (tmp_path / "out.prj").read_text() == "UTM"
    assert "world file" in rewrite(tmp_path / "a.png", "npy")[1]


@pytest.mark.parametrize(("high", "expected", "said"), [(4095, 255, "white"), (9000, 35, "dark")])
def test_few_bits_in_sixteen_are_visible_in_eight(tmp_path, high, expected, said):
    Image.fromarray(np.full((8, 8), high, np.uint16)).save(tmp_path / "a.png")
    output, notes = rewrite(tmp_path / "a.png", "jpg")
    assert files.read(output).colour.max() == expected and said in notes


def test_bands_with_alpha_become_a_tiff(tmp_path):
    stack = files.Stack(noise(1, 3, 5, 7), noise(1, 1, 5, 7), "other")
    picture = files.Picture("npy", (stack,))
    files.write(picture, tmp_path / "a.tif", files.format_named("tif"))
    (got,) = files.read(tmp_path / "a.tif").stacks
    assert np.array_equal(got.colour, stack.colour) and np.array_equal(got.alpha, stack.alpha)
