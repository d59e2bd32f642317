"""Files are made and checked by other codecs than the ones that torchmonte uses for them."""

import errno
import io
import os
import struct
import zlib
from dataclasses import replace

import cv2
import nibabel
import numpy as np
import png
import pytest
import tifffile
from PIL import Image, ImageOps

from tests.support.formats import ICC, XMP, camera_exif, noise, ramp, rewrite, shown_png, write_png
from torchmonte import files


@pytest.mark.parametrize("interlace", [False, True])
@pytest.mark.parametrize(
    ("bits", "samples"), [(1, 1), (2, 1), (4, 1), *((b, s) for b in (8, 16) for s in (1, 2, 3, 4))]
)
def test_png_keeps_depth_and_values(tmp_path, caplog, bits, samples, interlace):
    pixels = noise(5, 11, samples, top=2**bits - 1)
    kind = {"bitdepth": bits, "greyscale": samples < 3, "alpha": samples % 2 == 0}
    source = write_png(tmp_path / "a.png", pixels, interlace=interlace, **kind)
    picture = files.read(source)
    assert picture.peak == 2**bits - 1
    assert np.array_equal(picture.colour[0], np.moveaxis(pixels, -1, 0)[: 1 if samples < 3 else 3])

    output, notes = rewrite(source)
    _, _, rows, info = png.Reader(bytes=output.read_bytes()).read()
    assert kind.items() <= info.items()
    assert np.array_equal(list(rows), pixels.reshape(5, -1))
    assert not notes and not caplog.records


@pytest.mark.parametrize(
    "options",
    [
        {"bitdepth": 2, "palette": [(9, 8, 7), (200, 0, 0), (0, 90, 0), (1, 2, 250)]},
        {"bitdepth": 8, "palette": [(9, 8, 7, 0), (200, 0, 0, 99), (0, 90, 0), (1, 2, 250)]},
        {"bitdepth": 2, "greyscale": True, "transparent": 1, "background": 2},
        {"bitdepth": 16, "greyscale": True, "transparent": 1},
    ],
)
def test_png_palette_and_colour_key_look_the_same(tmp_path, options):
    source = write_png(tmp_path / "a.png", noise(6, 7, top=3), **options)
    output, notes = rewrite(source)
    np.testing.assert_allclose(shown_png(output), shown_png(source))
    assert "palette" in notes or "transparent" in notes


def test_png_keeps_its_other_chunks(tmp_path):
    source = write_png(tmp_path / "a.png", noise(4, 4), greyscale=True, gamma=0.5)
    chunks = list(png.Reader(bytes=source.read_bytes()).chunks())
    chunks.insert(-1, (b"tEXt", b"Author\0Ada"))
    with source.open("wb") as file:
        png.write_chunks(file, chunks)
    with Image.open(rewrite(source)[0]) as image:
        assert image.info == {"gamma": 0.5, "Author": "Ada"}
    assert "gAMA, tEXt" in rewrite(source, "tif")[1]


@pytest.mark.parametrize("suffix", ["png", "webp"])
def test_animation_keeps_frames_and_timing(tmp_path, suffix):
    frames = noise(3, 6, 7, 4)
    first, *rest = map(Image.fromarray, frames | np.uint8([0, 0, 0, 255]))
    source = tmp_path / f"a.{suffix}"
    first.save(source, save_all=True, append_images=rest, duration=[50, 60, 70], lossless=True)
    with Image.open(rewrite(source)[0]) as image:
        for index, frame in enumerate(frames):
            image.seek(index)
            assert np.array_equal(image.convert("RGB"), frame[..., :3])
            assert image.info["duration"] == 50 + 10 * index


@pytest.mark.parametrize("target", [None, "png", "jpg", "tif", "webp"])
@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
def test_photograph_displays_the_same_and_keeps_its_metadata(tmp_path, suffix, target):
    source = tmp_path / f"a.{suffix}"
    options = {"icc_profile": ICC, "exif": camera_exif(), "dpi": (300, 300), "xmp": XMP}
    Image.fromarray(ramp()).save(source, quality=95, subsampling=0, **options)
    output, notes = rewrite(source, target)
    with Image.open(source) as before, Image.open(output) as after:
        assert after.info["icc_profile"] == ICC
        assert after.info.get("xmp") == before.info.get("xmp")
        exif = after.getexif()
        assert exif[271] == "Maker"
        assert exif.get_ifd(0x8769) == {34855: 3200, 36867: "2020:01:02 03:04:05"}
        assert exif.get_ifd(0x8825) == {1: "N"}
        if suffix != "webp" and target == "webp":
            assert "resolution" in notes
        elif suffix != "webp":
            assert after.info["dpi"] == pytest.approx((300, 300), abs=0.01)
        expected, got = (np.asarray(ImageOps.exif_transpose(i), int) for i in (before, after))
    assert got.shape == (40, 24, 3)
    assert np.abs(got - expected).mean() < 2


@pytest.mark.parametrize("orientation", range(1, 9))
def test_format_without_orientation_gets_upright_pixels(tmp_path, orientation):
    source = tmp_path / "a.png"
    Image.fromarray(ramp()).save(source, exif=camera_exif(orientation), icc_profile=ICC)
    output, notes = rewrite(source, "ppm")
    with Image.open(source) as before, Image.open(output) as after:
        assert np.array_equal(after, ImageOps.exif_transpose(before))
    assert "EXIF" in notes and "ICC" in notes


def test_jpeg_segments_are_copied_and_what_follows_the_image_is_named(tmp_path):
    source = tmp_path / "a.jpg"
    iptc = b"Photoshop 3.0\0caption"
    segment = b"\xff\xed" + struct.pack(">H", len(iptc) + 2) + iptc
    Image.fromarray(ramp()).save(source, exif=camera_exif(), comment="hello", extra=segment)
    source.write_bytes(source.read_bytes() + b"a video")
    output, notes = rewrite(source)
    with Image.open(source) as before, Image.open(output) as after:
        assert after.applist == before.applist
        assert max(after.quantization[0]) <= 12
    assert "video" in notes


def test_cmyk_jpeg_has_four_colours_and_no_alpha(tmp_path):
    source = tmp_path / "a.jpg"
    Image.frombytes("CMYK", (40, 24), ramp(4).tobytes()).save(source, quality=98)
    (stack,) = files.read(source).stacks
    assert stack.colour.shape == (1, 4, 24, 40) and stack.alpha is None
    for format, mode in [(None, "CMYK"), ("tif", "CMYK"), ("png", "RGB")]:
        with Image.open(source) as before, Image.open(rewrite(source, format)[0]) as after:
            assert after.mode == mode
            assert np.abs(np.asarray(after, int) - np.asarray(before.convert(mode))).max() < 6


def test_webp_stays_lossless_or_lossy(tmp_path):
    pixels = noise(9, 9, 4)
    pixels[:3, :, 3] = 0
    for lossless in (True, False):
        source = tmp_path / str(lossless) / "a.webp"
        source.parent.mkdir()
        Image.fromarray(pixels).save(source, lossless=lossless, exact=True)
        output, _ = rewrite(source)
        assert (b"VP8L" in output.read_bytes()) == lossless
        got = cv2.imread(str(output), cv2.IMREAD_UNCHANGED)[..., [2, 1, 0, 3]]
        assert np.array_equal(got[..., 3], pixels[..., 3])
        assert np.array_equal(got, pixels) == lossless


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB"])
def test_bmp_looks_the_same(tmp_path, mode):
    source = tmp_path / "a.bmp"
    Image.fromarray(noise(5, 7, 3)).convert(mode).save(source, dpi=(200, 100))
    with Image.open(source) as before, Image.open(rewrite(source)[0]) as after:
        assert after.mode == ("RGB" if mode == "P" else mode)
        assert np.array_equal(after.convert("RGB"), before.convert("RGB"))
        assert after.info["dpi"] == before.info["dpi"]


@pytest.mark.parametrize("saved_by", ["pillow", "opencv"])
def test_bmp_keeps_alpha_and_profile(tmp_path, saved_by):
    pixels, source, output = noise(5, 7, 4), tmp_path / "a.bmp", tmp_path / "b.bmp"
    if saved_by == "pillow":
        Image.fromarray(pixels).save(source)
    else:
        cv2.imwrite(str(source), pixels[..., [2, 1, 0, 3]])
    picture = files.read(source)
    files.write(replace(picture, metadata=replace(picture.metadata, icc=ICC)), output)
    with Image.open(output) as image:
        assert np.array_equal(image, pixels)
    assert files.read(output).metadata.icc == ICC


@pytest.mark.parametrize(
    "content",
    [
        b"P6 2 1 65535\n" + bytes(range(200, 212)),
        b"P5\n# a comment\n2 2 1023\n\x03\xff\x00\x01\x02\x00\x00\x00",
        b"P5 3 1 255\n\n \t",
        b"P4 10 2\n\xa5\x80\x0f\x40",
    ],
)
def test_binary_pnm_comes_back_byte_for_byte(tmp_path, content):
    source = tmp_path / "a.pnm"
    source.write_bytes(content)
    assert rewrite(source)[0].read_bytes() == content


@pytest.mark.parametrize(
    ("content", "values", "peak"),
    [
        (b"P1\n3 1\n0 1 0\n", [1, 0, 1], 1),
        (b"P2\r\n# saved on Windows\r\n3 1\r\n15\r\n0 7 15\r\n", [0, 7, 15], 15),
        (b"P3 1 1 65535 1 300 65535", [1, 300, 65535], 65535),
        (
            b"P7\nWIDTH 1\nHEIGHT 1\nDEPTH 2\nMAXVAL 255\nTUPLTYPE GRAYSCALE_ALPHA\nENDHDR\nab",
            [97],
            255,
        ),
    ],
)
def test_pnm_values(tmp_path, content, values, peak):
    source = tmp_path / "a.pnm"
    source.write_bytes(content)
    for picture in (files.read(source), files.read(rewrite(source)[0])):
        assert (picture.colour.ravel().tolist(), picture.peak) == (values, peak)


@pytest.mark.parametrize(
    ("shape", "dtype", "planes"),
    [
        ((6, 7), ">i2", (1, 1, 6, 7)),
        ((6, 7), "bool", (1, 1, 6, 7)),
        ((6, 7, 3), "float16", (1, 3, 6, 7)),
        ((3, 6, 7), "float64", (3, 1, 6, 7)),
        ((2, 5, 6, 7, 4), "uint8", (10, 4, 6, 7)),
    ],
)
def test_npy_keeps_shape_and_dtype(tmp_path, shape, dtype, planes):
    array = np.asfortranarray(noise(*shape, top=5).astype(dtype))
    np.save(tmp_path / "a.npy", array)
    assert files.read(tmp_path / "a.npy").colour.shape == planes
    got = np.load(rewrite(tmp_path / "a.npy")[0])
    assert got.dtype == array.dtype and np.array_equal(got, array)


def test_npy_is_never_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    np.save(tmp_path / "a.npy", np.full((2, 2), Marker()))
    with pytest.raises(ValueError, match="array of object"):
        files.read(tmp_path / "a.npy")
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_keeps_voxels_and_header(tmp_path, kind, name):
    voxels = noise(5, 6, 7, 2).astype(np.int16) - 100
    affine = np.array([[0, -0.5, 0, 9], [0.25, 0, 0, 8], [0, 0, 3, 7], [0, 0, 0, 1]])
    image = kind(voxels, affine)
    image.header.set_slope_inter(2, -1024)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"patient 7"))
    image.to_filename(tmp_path / name)
    picture = files.read(tmp_path / name)
    assert np.array_equal(picture.colour[8, 0], voxels[:, :, 1, 1].T)
    assert picture.stacks[0].volumes[1] == (tuple(range(7, 14)), (3, 0.5, 0.25))

    files.write(picture, tmp_path / f"out{name}")
    before, after = (nibabel.load(tmp_path / n) for n in (name, f"out{name}"))
    assert after.header == before.header
    assert after.header.extensions == before.header.extensions
    assert np.array_equal(after.get_fdata(), voxels * 2.0 - 1024)


def test_voxel_spacing_passes_from_nifti_to_tiff_and_back(tmp_path):
    voxels = noise(5, 6, 7).astype(np.float32)
    nibabel.Nifti1Image(voxels, np.diag([0.25, 0.5, 3, 1])).to_filename(tmp_path / "a.nii")
    image = nibabel.load(rewrite(rewrite(tmp_path / "a.nii", "tif")[0], "nii.gz")[0])
    assert image.header.get_zooms() == (0.25, 0.5, 3)
    assert np.array_equal(image.get_fdata(), voxels)


@pytest.mark.parametrize(
    ("values", "format", "expected", "said"),
    [
        (np.float32([-0.01, 0.9999, 1.001]), "png", [0, 255, 255], "8 bits"),
        (np.float32([-3, 99.6, 260]), "png", [0, 100, 255], "8 bits"),
        (np.uint16([0, 257 * 100 + 129, 65535]), "bmp", [0, 101, 255], "bit depth"),
        (np.int64([0, 300, 4000]), "png", [0, 300, 4000], "uint16"),
    ],
)
def test_narrower_format_rounds_and_saturates(tmp_path, values, format, expected, said):
    np.save(tmp_path / "a.npy", values[None])
    output, notes = rewrite(tmp_path / "a.npy", format)
    assert cv2.imread(str(output), cv2.IMREAD_UNCHANGED).tolist() == [expected]
    assert said in notes


@pytest.mark.parametrize(
    ("array", "cause"), [(np.int16([[-1000, 3000]]), "-1000 to 3000"), (noise(5, 6, 7), "5 pages")]
)
def test_conversion_that_would_lose_data_is_refused(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=f"{cause}.*tif or npy"):
        rewrite(tmp_path / "a.npy", "png")
    assert os.listdir(tmp_path) == ["a.npy"]


def test_lost_alpha_is_laid_over_white_and_named(tmp_path):
    Image.fromarray(np.uint8([[[10, 255], [10, 0]]])).save(tmp_path / "a.png")
    output, notes = rewrite(tmp_path / "a.png", "pgm")
    assert output.read_bytes().endswith(bytes([10, 255])) and "alpha" in notes


@pytest.mark.parametrize("format", ["png", "jpg", "tif", "webp", "bmp", "ppm", "npy", "nii.gz"])
def test_content_decides_the_format_and_a_cut_file_is_refused(tmp_path, format):
    Image.fromarray(noise(40, 40, 3)).save(tmp_path / "a.png")
    data = rewrite(tmp_path / "a.png", format)[0].read_bytes()
    misnamed = tmp_path / "misnamed.bmp"
    misnamed.write_bytes(data)
    assert files.read(misnamed).colour.shape == (1, 3, 40, 40)
    for length in (0, 5, 20, len(data) // 2, len(data) - 20):
        misnamed.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"misnamed\.bmp: .*(empty|known|damaged)"):
            files.read(misnamed)


def absurd_headers():
    side = 100_000
    body = b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 2, 0, 0, 0)
    yield b"\x89PNG\r\n\x1a\n\0\0\0\r" + body + struct.pack(">I", zlib.crc32(body))
    yield b"P5 100000 100000 255\n\0"
    yield b"BM" + struct.pack("<I4xIIiiHH24x", 54, 54, 40, side, side, 1, 24)
    entries = [(256, side), (257, side), (258, 8), (262, 1), (273, 8), (279, 1)]
    directory = b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in entries)
    yield b"II*\0\x08\0\0\0\x06\0" + directory + bytes(4)
    buffer = io.BytesIO()
    header = {"descr": "<f4", "fortran_order": False, "shape": (side, side)}
    np.lib.format.write_array_header_1_0(buffer, header)
    yield buffer.getvalue()
    nifti = nibabel.Nifti2Header()
    nifti.set_data_shape((side, side))
    yield nifti.binaryblock + bytes(4)
    buffer = io.BytesIO()
    Image.new("L", (0x123, 0x21)).save(buffer, "JPEG")
    yield buffer.getvalue().replace(b"\0\x21\x01\x23", b"\xff" * 4)


@pytest.mark.parametrize("content", list(absurd_headers()), ids=lambda content: content[:2].hex())
def test_absurd_header_is_refused_by_naming_the_limit(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(ValueError, match=r"limit of 4,000,000,000.*--max-pixels"):
        files.read(tmp_path / "a")


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "tif"])
def test_pixel_limit_is_ours_and_adjustable(tmp_path, monkeypatch, suffix):
    source = tmp_path / f"a.{suffix}"
    Image.fromarray(ramp()).save(source)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert files.read(source, max_pixels=960).colour.shape == (1, 3, 24, 40)
    with pytest.raises(ValueError, match="limit of 959"):
        files.read(source, max_pixels=959)


@pytest.mark.filterwarnings("ignore:.*(EXIF|Truncated)")
@pytest.mark.parametrize("exif", [b"Exif\0\0garbage!", camera_exif()[:40]], ids=["garbage", "cut"])
@pytest.mark.parametrize("format", [None, "png", "tif"])
def test_damaged_exif_does_not_fail_a_photograph(tmp_path, exif, format):
    Image.fromarray(ramp()).save(tmp_path / "a.jpg", exif=exif)
    output, _ = rewrite(tmp_path / "a.jpg", format)
    assert cv2.imread(str(output)).size == ramp().size


def test_second_image_of_a_phone_photograph_is_named(tmp_path):
    image = Image.fromarray(ramp())
    image.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[image.convert("L")])
    output, notes = rewrite(tmp_path / "a.jpg")
    with Image.open(output) as after:
        assert after.format == "JPEG" and "gain map" in notes


@pytest.mark.parametrize("suffix", ["tif", "png", "jpg", "webp", "bmp", "ppm", "npy", "nii.gz"])
def test_write_that_runs_out_of_room_in_its_last_bytes_fails(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    tifffile.imwrite(tmp_path / "a.tif", noise(70, 70, 3))
    output, _ = rewrite(tmp_path / "a.tif", suffix)
    room, limits = output.stat().st_size - 10, resource.getrlimit(resource.RLIMIT_FSIZE)
    output.unlink()
    with pytest.raises(OSError) as raised:
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            rewrite(tmp_path / "a.tif", suffix)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert raised.value.errno == errno.EFBIG
    assert os.listdir(tmp_path) == ["a.tif"]
