"""Only pictures of intensities change, and what a file says about itself stays true."""

import json
import shutil
import subprocess

import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import torch
from astropy.io import fits

import torchmonte as tm
from tests.support.folders import contents
from tests.support.formats import SHIPPED_DICOM, item, noise, variant

MONTE = {"method": "monte", "sigma": 60}


def denoised(source, output, **options):
    (result,) = tm.denoise_all(source, output, **MONTE | options)
    assert result.error is None
    return result


def fits_file(path, *units, primary=None):
    arrays = [fits.ImageHDU(noise(11, 11).astype(kind), fits.Header(h)) for kind, h in units]
    fits.HDUList([fits.PrimaryHDU(primary), *arrays]).writeto(path, checksum=True)
    return path


def changed_units(source, output):
    with fits.open(source) as before, fits.open(output) as after:
        return [not np.array_equal(a.data, b.data) for a, b in zip(before, after, strict=True)]


@pytest.mark.parametrize(
    "name", ["MSK", "WGT", "FLG", "ERRS", "NOISE", "BADPIX", "SCI.ERR", "ANYTHING", ""]
)
def test_fits_arrays_that_are_not_known_to_be_pictures_are_copied(name, tmp_path):
    source = fits_file(tmp_path / "a.fits", ("f4", {"EXTNAME": "SCI"}), ("i2", {"EXTNAME": name}))
    result = denoised(source, tmp_path / "b.fits")
    assert changed_units(source, result.output) == [False, True, False]
    assert "not known to be pictures" in result.notes[0] and name in result.notes[0]


@pytest.mark.parametrize(
    ("units", "changed"),
    [
        ([("i2", {"EXTNAME": n}) for n in ("CCD01", "im2", "CHIP1.INT1", "N4", "F160W")], "11111"),
        ([("i2", {}), ("i2", {})], "11"),
        ([("f4", {}), ("i2", {}), ("f4", {})], "100"),
        ([("f4", {"EXTTYPE": "IMAGE"}), ("f4", {"EXTTYPE": "VARIANCE"})], "10"),
        ([("f4", {"EXTNAME": "M31", "BUNIT": "Jy/beam"})], "1"),
        ([("f4", {"EXTNAME": "X", "HDUCLAS2": kind}) for kind in ("ERROR", "DATA")], "01"),
    ],
)
def test_fits_pictures_are_known_by_name_class_unit_or_place(units, changed, tmp_path):
    source = fits_file(tmp_path / "a.fits", *units)
    denoised(source, tmp_path / "b.fits")
    assert changed_units(source, tmp_path / "b.fits")[1:] == [flag == "1" for flag in changed]


def rle_segmentation(path):
    dataset = pydicom.dcmread(SHIPPED_DICOM / "liver_1frame.dcm")
    frame = np.array([1, 64, *[0] * 14], "<u4").tobytes() + b"\x81\0" * 256
    dataset.PixelData = pydicom.encaps.encapsulate([frame])
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.RLELossless
    dataset.save_as(path)


def test_files_without_a_picture_are_copied_or_passed_over_with_a_note(tmp_path):
    (source := tmp_path / "in").mkdir()
    fits_file(source / "aperture.fits", ("i4", {"EXTNAME": "APERTURE"}))
    fits_file(source / "distortion.fits", ("f4", {"EXTNAME": "D2IMARR"}))
    rle_segmentation(source / "segmentation.dcm")
    for name in "rtdose.dcm", "rtplan.dcm":
        shutil.copy(SHIPPED_DICOM / name, source)
    warp = nibabel.Nifti1Image(noise(6, 7, 8, 1, 3).astype("f4"), np.eye(4))
    warp.header.set_intent("displacement vector")
    warp.to_filename(source / "warp.nii")
    copies = contents(source)
    shutil.copy(SHIPPED_DICOM / "dicomdirtests" / "DICOMDIR", source / "DIRFILE")
    run = tm.denoise_all(source, tmp_path / "out", report=tmp_path / "report")
    assert all(result.notes and not result.error for result in run)
    assert contents(tmp_path / "out") == copies and "--overwrite" not in str(run.summary)
    lines = map(json.loads, (tmp_path / "report").read_text().splitlines())
    assert sorted(line["output"] is None for line in lines) == [False] * 6 + [True]
    before = contents(source)
    assert tm.denoise_all(source, source, overwrite=True).finish().failed == 0
    assert contents(source) == before


@pytest.mark.parametrize("name", ["a.mrcs", "a.st", "a.ali", "a.mrcs.gz", "tilts.mrc"])
def test_a_stack_of_images_with_space_group_1_goes_one_by_one(name, tmp_path):
    compression = "gzip" if name.endswith("gz") else None
    with mrcfile.new(tmp_path / name, noise(5, 12, 16).astype("f4"), compression) as file:
        file.voxel_size = 2.0
        file.header.exttyp = b"SERI" * (name == "tilts.mrc")
        assert file.header.ispg == 1
    assert len(denoised(tmp_path / name, None, method="auto").sigma) == 5


def ome_xml(uuid, body):
    start = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
    return f'{start} UUID="urn:uuid:{uuid}">{body}</OME>'


def ome_image(*names):
    sizes = f'SizeX="16" SizeY="12" SizeZ="{len(names)}" SizeC="1" SizeT="1"'
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{z}</UUID></TiffData>'
        for z, name in enumerate(names)
    )
    pixels = f'<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" {sizes}>'
    channel = '<Channel ID="Channel:0:0" SamplesPerPixel="1"/>'
    return f'<Image ID="Image:0">{pixels}{channel}{planes}</Pixels></Image>'


def write_ome(path, xml):
    path.parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, noise(12, 16), description=xml, metadata=None, ome=False)
    return path


def description(path):
    with tifffile.TiffFile(path) as tiff:
        return tiff.pages.first.description


@pytest.mark.parametrize("recorded", ["a.ome.tif", "an earlier name.ome.tif"])
def test_a_renamed_ome_tiff_names_itself(recorded, tmp_path):
    source = write_ome(tmp_path / "a.ome.tif", ome_xml(0, ome_image(recorded)))
    output = denoised(source, tmp_path / "b & ü.ome.tif").output
    assert description(output) == ome_xml(0, ome_image("b &amp; &#252;.ome.tif"))


@pytest.mark.parametrize("with_companion", [True, False])
def test_an_ome_set_stays_whole_and_a_member_that_leaves_it_stands_alone(with_companion, tmp_path):
    source, names = tmp_path / "in", ["z0.ome.tif", "z1.ome.tif"]
    binary_only = '<BinaryOnly MetadataFile="s.companion.ome" UUID="urn:uuid:9"/>'
    for z, name in enumerate(names):
        write_ome(source / name, ome_xml(z, binary_only if with_companion else ome_image(*names)))
    if with_companion:
        (source / "s.companion.ome").write_text(ome_xml(9, ome_image(*names)))
    summary = tm.denoise_all(source, tmp_path / "out", **MONTE).finish()
    assert not summary.notes and not summary.ignored
    assert sorted(contents(tmp_path / "out")) == sorted(contents(source))
    assert all(description(tmp_path / "out" / name) == description(source / name) for name in names)
    for output in source / "clean.ome.tif", tmp_path / "alone" / names[0]:
        assert "OME-XML" in denoised(source / names[0], output).notes[0]
        assert "OME" not in description(output)


def palette_file(path, syntax):
    dataset = pydicom.dcmread(SHIPPED_DICOM / "examples_palette.dcm")
    order = "<" if syntax.is_little_endian else ">"
    copy = item(**{e.keyword: e.value for e in dataset if e.keyword and e.VR != "SQ"})
    for colour in "Red", "Green", "Blue":
        table = np.frombuffer(dataset[f"{colour}PaletteColorLookupTableData"].value, "<u2")
        setattr(copy, f"{colour}PaletteColorLookupTableData", table.astype(f"{order}u2").tobytes())
    copy.add_new("PixelData", "OB", dataset.PixelData)
    copy.file_meta = pydicom.dataset.FileMetaDataset(item(TransferSyntaxUID=syntax))
    copy.save_as(path, enforce_file_format=True)
    return path


def test_a_big_endian_palette_looks_as_a_little_endian_one(tmp_path):
    syntaxes = pydicom.uid.ExplicitVRBigEndian, pydicom.uid.ExplicitVRLittleEndian
    outputs = (
        denoised(palette_file(tmp_path / f"{k}.dcm", syntax), tmp_path / "out", sigma=0).output
        for k, syntax in enumerate(syntaxes)
    )
    big, little = (pydicom.dcmread(output).pixel_array for output in outputs)
    assert np.array_equal(big, little) and big.dtype == np.uint8 and big.max() > 200


def enhanced_mr(path, frames=None):
    sequence = {"PulseSequenceName": "test", "MRAcquisitionType": "2D", "PhaseContrast": "NO"}
    gating = {"CardiacSynchronizationTechnique": "PROSPECTIVE", "CardiacRRIntervalSpecified": 800.0}
    return variant(
        path,
        "MR_small.dcm",
        noise(len(frames or "ab"), 12, 16).astype("i2"),
        SOPClassUID=pydicom.uid.EnhancedMRImageStorage,
        ImageType=["ORIGINAL", "PRIMARY", "T1", "NONE"],
        PerFrameFunctionalGroupsSequence=frames or [item(), item()],
        **sequence | gating,
    )


def test_a_derived_enhanced_image_keeps_its_acquisition_among_the_original_attributes(tmp_path):
    after = pydicom.dcmread(denoised(enhanced_mr(tmp_path / "a.dcm"), tmp_path / "b.dcm").output)
    assert "PulseSequenceName" not in after
    assert after.OriginalAttributesSequence[0].ModifiedAttributesSequence[0].PhaseContrast == "NO"


@pytest.mark.parametrize("differ_in", ["stack", "orientation"])
def test_frames_of_different_stacks_or_orientations_form_different_volumes(differ_in, tmp_path):
    def frame(group, place):
        is_turned = group and differ_in == "orientation"
        axes = [0, 1, 0, 0, 0, 1] if is_turned else [1, 0, 0, 0, 1, 0]
        return item(
            FrameContentSequence=[item(StackID=str(group * (differ_in == "stack")))],
            PlaneOrientationSequence=[item(ImageOrientationPatient=axes)],
            PlanePositionSequence=[item(ImagePositionPatient=[place, 0, place + 50 * group])],
        )

    source = enhanced_mr(tmp_path / "a.dcm", [frame(k % 2, 2 * (k // 2)) for k in range(6)])
    volumes = tm.files.read(source).stacks[0].volumes
    assert [(v.pages, v.spacing[0]) for v in volumes] == [((0, 2, 4), 2), ((1, 3, 5), 2)]


def coded(path, coding, lossy):
    dataset, pixels = pydicom.dcmread(SHIPPED_DICOM / "MR_small.dcm"), noise(64, 64, top=4095)
    if coding == "JPEGLSNearLossless":
        frame = imagecodecs.jpegls_encode(pixels, level=3 * lossy)
    else:
        frame = imagecodecs.jpeg2k_encode(pixels, codecformat="j2k", reversible=not lossy)
    dataset.PixelRepresentation, dataset.PixelData = 0, pydicom.encaps.encapsulate([bytes(frame)])
    dataset.file_meta.TransferSyntaxUID = getattr(pydicom.uid, coding)
    dataset.save_as(path)
    return path


@pytest.mark.parametrize("lossy", [True, False])
@pytest.mark.parametrize("coding", ["JPEGLSNearLossless", "JPEG2000"])
def test_an_image_that_was_coded_with_loss_is_marked(coding, lossy, tmp_path):
    output = denoised(coded(tmp_path / "a.dcm", coding, lossy), tmp_path / "b.dcm").output
    assert (pydicom.dcmread(output).get("LossyImageCompression") == "01") == lossy


def test_other_weights_or_options_give_another_series_and_are_described_in_words(tmp_path):
    def derive(**options):
        source, output = SHIPPED_DICOM / "MR_small.dcm", tmp_path / "b.dcm"
        return pydicom.dcmread(denoised(source, output, overwrite=True, **options).output)

    tuned, file = tm.LearnedMONTE.pretrained("instant"), tmp_path / "model.safetensors"
    tm.save(tuned, file)
    results = [derive(method=tuned), derive(method=file)]
    assert results[0].SeriesInstanceUID == results[1].SeriesInstanceUID
    with torch.no_grad():
        tuned.step.grey.stem.bias += 0.01
    others = [{"method": m} for m in (tuned, tm.MONTE(), tm.MONTE(windowed=True), tm.MONTE(1.5))]
    results += [derive(**options) for options in (*others, {"mask": noise(64, 64) > 9})]
    assert len({result.SeriesInstanceUID for result in results}) == 6
    text = derive(method="auto", sigma=None, strength=1.5).DerivationDescription
    assert text.startswith(f"Denoised with torchmonte {tm.__version__}: the method auto, weights ")
    assert ", sigma estimated, strength 1.5; noise: " in text


def errors_by(command, path):
    done = subprocess.run([command, path], capture_output=True, text=True, errors="replace")
    lines = (done.stdout + done.stderr).splitlines()
    assert lines
    return {line.strip() for line in lines if line.startswith(("Error", "*** Error"))}


def needs(command):
    reason = f"needs {command}, from Debian's dicom3tools or fitsverify"
    return pytest.mark.skipif(shutil.which(command) is None, reason=reason)


@pytest.mark.slow
@needs("dciodvfy")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_dciodvfy_finds_no_error_that_the_input_did_not_have(tmp_path):
    (source := tmp_path / "in").mkdir()
    for path in SHIPPED_DICOM.glob("*.dcm"):
        shutil.copy(path, source)
    enhanced_mr(source / "enhanced.dcm")
    palette_file(source / "palette.dcm", pydicom.uid.ExplicitVRBigEndian)
    for coding in "JPEGLSNearLossless", "JPEG2000":
        coded(source / f"lossy {coding}.dcm", coding, True)
    results = [r for r in tm.denoise_all(source, tmp_path / "out", **MONTE) if r.sigma]
    new = {
        r.name: errors_by("dciodvfy", r.output) - errors_by("dciodvfy", r.source) for r in results
    }
    assert len(results) > 50 and {name: errors for name, errors in new.items() if errors} == {}


@pytest.mark.slow
@needs("fitsverify")
@pytest.mark.parametrize("dtype", [None, "float32", "uint16"])
@pytest.mark.parametrize("format", ["fits", "fits.fz"])
def test_fitsverify_finds_no_error_in_any_output(format, dtype, tmp_path):
    (source := tmp_path / "in").mkdir()
    for kind in "u1", "i1", "i2", "u2", "u4", "i8", "f4", "f8":
        units = (kind, {"EXTNAME": "SCI", "DATAMIN": 0}), ("i2", {"EXTNAME": "DQ"})
        fits_file(source / f"{kind}.fits", *units, primary=noise(2, 9, 9).astype(kind))
    scaled = fits.PrimaryHDU(noise(9, 9).astype("i2"))
    scaled.header.update(BLANK=7, BSCALE=0.5, BZERO=10)
    scaled.writeto(source / "scaled.fits")
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(noise(9, 9) / 3)]).writeto(source / "t.fz")
    tifffile.imwrite(source / "colour.tif", noise(9, 9, 3))
    results = list(tm.denoise_all(source, tmp_path / "out", format=format, dtype=dtype, **MONTE))
    assert [result.status for result in results] == ["denoised"] * 11
    assert [errors_by("fitsverify", result.output) for result in results] == [set()] * 11
    (source / "t.fz").write_bytes((source / "t.fz").read_bytes().replace(b"NAXIS1", b"NAXISX"))
    assert errors_by("fitsverify", source / "t.fz")
