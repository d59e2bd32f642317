"""DICOM, on the files that pydicom ships."""

import sys
from dataclasses import replace

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile

from tests.support.formats import SHIPPED_DICOM, item, noise, retype, rewrite, variant
from torchmonte import files


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "twin"),
    [
        *((name, name) for name in ("CT_small", "image_dfl", "JPEG2000")),
        *(
            (name, name)
            for name in ("ExplVR_BigEnd", "SC_rgb_small_odd", "SC_rgb_rle_32bit_2frame")
        ),
        *((name, name) for name in ("SC_ybr_full_422_uncompressed", "examples_ybr_color")),
        *((name, name) for name in ("SC_rgb_jpeg", "J2K_pixelrep_mismatch", "examples_jpeg2k")),
        *((f"MR_small_{kind}", "MR_small") for kind in ("RLE", "bigendian", "implicit")),
        *((f"MR_small_{kind}", "MR_small") for kind in ("jp2klossless", "jpeg_ls_lossless")),
        ("SC_rgb_jpeg_gdcm", "SC_rgb_rle"),
    ],
)
def test_values_come_back(tmp_path, name, twin):
    files.write(files.read(SHIPPED_DICOM / f"{name}.dcm"), tmp_path / "out.dcm")
    before, after = map(pydicom.dcmread, (SHIPPED_DICOM / f"{twin}.dcm", tmp_path / "out.dcm"))
    assert np.array_equal(after.pixel_array, before.pixel_array)
    assert after.ImageType[0] == "DERIVED"


def test_signed_lossless_jpeg_keeps_its_sign(tmp_path):
    values = noise(8, 9, top=4095).astype(np.int16) - 2048
    dataset = pydicom.dcmread(variant(tmp_path / "a.dcm", pixels=values))
    frame = imagecodecs.jpeg8_encode(values.view("u2") & 4095, lossless=True, bitspersample=12)
    dataset.PixelData = pydicom.encaps.encapsulate([bytes(frame)])
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLosslessSV1
    dataset.save_as(tmp_path / "a.dcm")
    assert np.array_equal(files.read(tmp_path / "a.dcm").colour[0, 0], values)


def test_palette_looks_the_same(tmp_path):
    before = pydicom.dcmread(SHIPPED_DICOM / "examples_palette.dcm")
    after = pydicom.dcmread(rewrite(variant(tmp_path / "a.dcm", "examples_palette.dcm"))[0])
    shown = pydicom.pixels.apply_color_lut(before.pixel_array, before)
    assert np.array_equal(after.pixel_array, shown >> 8)
    assert "RedPaletteColorLookupTableData" not in after


def test_output_is_a_derived_image_in_a_series_of_its_own(tmp_path):
    def derive(name, source_uid, recipe=""):
        source = variant(tmp_path / "in", "MR_small.dcm", SOPInstanceUID=source_uid)
        files.write(replace(files.read(source), recipe=recipe), tmp_path / name)
        return pydicom.dcmread(tmp_path / name)

    before = pydicom.dcmread(SHIPPED_DICOM / "MR_small.dcm")
    first, second, other = derive("a", "1.2.1"), derive("b", "1.2.2"), derive("c", "1.2.1", "tv")
    assert len({"1.2.1", *(d.SOPInstanceUID for d in (first, second, other))}) == 4
    assert first.SOPInstanceUID.is_valid
    assert first.file_meta.MediaStorageSOPInstanceUID == first.SOPInstanceUID
    assert first.SeriesInstanceUID == second.SeriesInstanceUID != before.SeriesInstanceUID
    assert other.SeriesInstanceUID != first.SeriesInstanceUID
    assert first.SourceImageSequence[0].ReferencedSOPInstanceUID == "1.2.1"
    changed = {element.keyword for element in before if first.get(element.tag) != element}
    assert changed == {
        *("SOPInstanceUID", "SeriesInstanceUID"),
        *("SmallestImagePixelValue", "LargestImagePixelValue"),
    }


def test_new_values_stay_within_the_stored_bits_and_clear_of_the_padding(tmp_path):
    values = np.int16([[-2000, -1995, 0, 0, 0]])
    source = variant(tmp_path / "a.dcm", pixels=values, PixelPaddingValue=-2000)
    dataset = pydicom.dcmread(source)
    dataset.add_new("PixelPaddingRangeLimit", "US", 2**16 - 1990)
    dataset.save_as(source)
    (stack,) = files.read(source).stacks
    assert stack.valid().ravel().tolist() == [False, False, True, True, True]
    new = stack.with_colour(np.int16([[[[5, 5, -1999, 3000, -3000]]]]))
    assert new.colour.ravel().tolist() == [-2000, -1995, -1989, 2047, -2048]


def test_frames_form_volumes_in_their_order_in_space(tmp_path):
    frames = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, height])],
            CTImageFrameTypeSequence=[item(FrameType=["ORIGINAL", "PRIMARY", "AXIAL", "NONE"])],
        )
        for height in (0, 4, 2) * 2
    ]
    source = variant(
        tmp_path / "a.dcm",
        pixels=noise(6, 5, 7).astype(np.int16),
        PerFrameFunctionalGroupsSequence=frames,
        SharedFunctionalGroupsSequence=[item(PixelMeasuresSequence=[item(PixelSpacing=[1, 0.5])])],
    )
    volumes = files.read(source).stacks[0].volumes
    assert volumes == (((0, 2, 1), (2, 1, 0.5)), ((3, 5, 4), (2, 1, 0.5)))
    last = pydicom.dcmread(rewrite(source)[0]).PerFrameFunctionalGroupsSequence[-1]
    assert last.CTImageFrameTypeSequence[0].FrameType[:2] == ["DERIVED", "PRIMARY"]


def test_frames_with_scales_of_their_own_are_never_mixed(tmp_path):
    frames = [item(PixelValueTransformationSequence=[item(RescaleSlope=s)]) for s in (1, 2.5)]
    options = {"PerFrameFunctionalGroupsSequence": frames, "RescaleIntercept": 0}
    source = variant(tmp_path / "a.dcm", pixels=np.ones((2, 5, 7), np.int16), **options)
    assert [volume.pages for volume in files.read(source).stacks[0].volumes] == [(0,), (1,)]
    assert np.load(rewrite(source, "npy")[0])[:, 0, 0].tolist() == [1, 2.5]


def test_other_formats_get_hounsfield_units_and_spacing(tmp_path):
    source = variant(tmp_path / "a.dcm", PhotometricInterpretation="MONOCHROME1")
    expected = pydicom.dcmread(source).pixel_array - 1024
    output, notes = rewrite(source, "tif")
    got = tifffile.imread(output)
    assert got.dtype == np.int16 and np.array_equal(got, expected) and "MONOCHROME1" in notes
    zooms = nibabel.load(rewrite(source, "nii")[0]).header.get_zooms()
    assert zooms == pytest.approx((0.661468, 0.661468, 5))
    with pytest.raises(ValueError, match="only from DICOM"):
        rewrite(output, "dcm")
    with pytest.raises(ValueError, match="--format tif"):
        retype(source, "float32")


def test_float_pixels_come_back(tmp_path):
    dataset, values = (
        pydicom.dcmread(SHIPPED_DICOM / "CT_small.dcm"),
        noise(128, 128) / np.float32(7),
    )
    for name in ("PixelData", "BitsStored", "HighBit", "PixelRepresentation", "PixelPaddingValue"):
        del dataset[name]
    dataset.BitsAllocated, dataset.FloatPixelData = 32, values.tobytes()
    dataset.save_as(tmp_path / "a.dcm")
    assert np.array_equal(pydicom.dcmread(rewrite(tmp_path / "a.dcm")[0]).pixel_array, values)


def test_dicom_is_known_behind_a_tiff_preamble_and_without_any(tmp_path):
    data = (SHIPPED_DICOM / "CT_small.dcm").read_bytes()
    (tmp_path / "IM0001").write_bytes(b"II*\0\x08".ljust(128, b"\0") + data[128:])
    (tmp_path / "bare.dcm").write_bytes(data[132:])
    (tmp_path / "DICOMDIR").write_bytes((SHIPPED_DICOM / "dicomdirtests" / "DICOMDIR").read_bytes())
    assert files.scan(tmp_path).images == ["IM0001", "bare.dcm"]
    for name in ("bare.dcm", "IM0001"):
        output, notes = rewrite(tmp_path / name)
        assert output.read_bytes()[:132] == bytes(128) + b"DICM"
    assert "preamble" in notes


def test_segmentation_is_copied(tmp_path):
    source = variant(tmp_path / "a.dcm", "liver_1frame.dcm")
    assert files.read(source).stacks[0].labels
    assert rewrite(source)[0].read_bytes() == source.read_bytes()


@pytest.mark.parametrize("name", ["rtplan.dcm", "test-SR.dcm", "dicomdirtests/DICOMDIR"])
def test_file_without_an_image_is_named_as_such(name):
    with pytest.raises(ValueError, match="holds no image"):
        files.measure(SHIPPED_DICOM / name)


def test_video_is_refused_by_its_name(tmp_path):
    dataset = pydicom.dcmread(SHIPPED_DICOM / "JPEG2000.dcm")
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.MPEG2MPML
    dataset.save_as(tmp_path / "a.dcm")
    with pytest.raises(ValueError, match=r"MPEG2.*uncompressed"):
        files.read(tmp_path / "a.dcm")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["MR_small", "MR_small_RLE", "MR_small_jpeg_ls_lossless"])
def test_cut_file_is_refused(tmp_path, name):
    data = (SHIPPED_DICOM / f"{name}.dcm").read_bytes()
    for length in range(140, len(data) - 200, 311):
        (tmp_path / "a.dcm").write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"a\.dcm: damaged"):
            files.read(tmp_path / "a.dcm")


def test_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pydicom", None)
    with pytest.raises(ImportError, match=r"torchmonte\[dicom\]"):
        files.read(SHIPPED_DICOM / "CT_small.dcm")
