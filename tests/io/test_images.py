"""Volumes, surfaces, tables of series, masks and atlases."""

import gzip
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import load, only, run, save, sidecar
from nibabel import cifti2, gifti
from one_run import (
    ACTIVITY,
    EVENTS,
    N_SCANS,
    SHAPE,
    activity_of,
    deconvolve,
    deconvolve_dataset,
    intensities,
    new_dataset,
    outputs_of,
    write_json,
)
from scipy.ndimage import gaussian_filter

from neurodecon.io.bids.runs import run_from_files
from neurodecon.io.formats.recordings import open_recording
from neurodecon.io.signals.stimulus_files import find_stimulus

AFFINE = np.diag([3.0, 3, 3, 1])
MASK = np.arange(24).reshape(SHAPE) % 5 != 0


@pytest.fixture
def bold(tmp_path):
    return save(tmp_path / "run.nii.gz", intensities())


@pytest.fixture
def expected(tmp_path, bold):
    return activity_of(tmp_path / "reference", bold)


def test_bad_voxels_are_left_out_and_marked(tmp_path, expected):
    values = intensities()
    values[0, 0, 0], values[1, 0, 0], values[2, 0, 0, 7] = 0, 500, np.nan
    values[3, 0, 0] -= 1000
    mask = save(tmp_path / "mask.nii.gz", np.ones(SHAPE))
    printed = deconvolve(
        tmp_path / "out", save(tmp_path / "bad.nii.gz", values), options=["-m", mask]
    )
    assert "2 voxels in the mask are zero or constant" in printed
    status = load(tmp_path / "out", "*stat-status*.nii.gz")
    assert status[:, 0, 0].tolist() == [3, 3, 4, 5]
    assert "NaN" in sidecar(tmp_path / "out", "*stat-status*.json")["Levels"]["4"]
    np.testing.assert_array_equal(load(tmp_path / "out", "*_mask.nii.gz"), status == 1)
    np.testing.assert_allclose(
        load(tmp_path / "out", ACTIVITY), expected * (status == 1)[..., None], atol=1e-6
    )


def flipped():
    affine = AFFINE.copy()
    affine[0] = [-3, 0, 0, 9]
    return MASK[::-1], affine


def finer():
    affine = np.diag([1.5, 1.5, 1.5, 1])
    affine[:3, 3] = -0.75
    return np.kron(MASK, np.ones((2, 2, 2))), affine


@pytest.mark.parametrize(
    ("values", "affine", "resampled"),
    [
        (MASK * np.arange(1, 25).reshape(SHAPE), AFFINE, False),
        (MASK * 0.25, AFFINE, False),
        (MASK[..., None], AFFINE, False),
        (np.where(MASK, 1, np.nan), AFFINE, False),
        (MASK, AFFINE + 1e-5 * np.eye(4, k=3), False),
        (*flipped(), True),
        (*finer(), True),
    ],
)
def test_masks_of_every_kind(tmp_path, bold, expected, values, affine, resampled):
    mask = save(tmp_path / "mask.nii.gz", values, affine=affine)
    printed = deconvolve(tmp_path / "out", bold, options=["-m", mask])
    assert printed.count("nearest neighbour") == resampled
    np.testing.assert_allclose(
        load(tmp_path / "out", ACTIVITY), expected * MASK[..., None], atol=1e-6
    )


@pytest.mark.parametrize(
    ("values", "affine", "message"),
    [
        (MASK, AFFINE + 500 * np.eye(4, k=3), "does not overlap"),
        (np.zeros(SHAPE), AFFINE, "empty mask"),
        (np.ones((*SHAPE, 3)), AFFINE, "3 volumes"),
    ],
)
def test_useless_masks_are_refused(tmp_path, bold, values, affine, message):
    mask = save(tmp_path / "mask.nii.gz", values, affine=affine)
    assert message in deconvolve(tmp_path / "out", bold, options=["-m", mask], status=1)


def test_without_a_mask_one_is_computed_and_written(tmp_path):
    air = np.abs(np.random.default_rng(1).normal(0, 15, (*SHAPE, N_SCANS)))
    bold = save(tmp_path / "run.nii.gz", np.where(MASK[..., None], intensities(), air))
    assert "has no mask" in deconvolve(tmp_path / "out", bold)
    np.testing.assert_array_equal(load(tmp_path / "out", "*_mask.nii.gz"), MASK)


@pytest.mark.parametrize("form", ["int16", "big-endian", "nifti2", "nii", "hdr", "img", "analyze"])
def test_every_encoding_gives_the_same_result(tmp_path, form):
    stored = np.round(intensities() * 16 - 3000).astype(np.int16)
    values = (stored + 3000.0) / 16
    expected = activity_of(tmp_path / "reference", save(tmp_path / "plain.nii.gz", values))
    kinds = {
        "nifti2": nib.Nifti2Image,
        "hdr": nib.Nifti1Pair,
        "img": nib.Nifti1Pair,
        "analyze": nib.AnalyzeImage,
    }
    header = nib.Nifti1Header(endianness=">") if form == "big-endian" else None
    image = kinds.get(form, nib.Nifti1Image)(stored if form == "int16" else values, AFFINE, header)
    if form == "int16":
        image.header.set_slope_inter(1 / 16, 3000 / 16)
    endings = {"nii": ".nii", "hdr": ".hdr", "img": ".img", "analyze": ".hdr"}
    path = tmp_path / f"other{endings.get(form, '.nii.gz')}"
    nib.save(image, path)
    np.testing.assert_array_equal(
        activity_of(tmp_path / "out", path, options=["--tr", 2]), expected
    )
    written = nib.load(only(tmp_path / "out", ACTIVITY))
    assert written.get_data_dtype() == np.float32
    np.testing.assert_allclose(written.affine, nib.load(path).affine)


@pytest.mark.parametrize("codes", [(1, 4), (1, 0), (0, 2)])
def test_outputs_keep_the_affine_and_form_codes(tmp_path, codes):
    oblique = nib.affines.from_matvec(
        nib.eulerangles.euler2mat(0.2, 0.1) * [-2, 2.5, 3], [9, -7, 4]
    )
    image = nib.Nifti1Image(intensities(), oblique)
    image.set_qform(oblique, codes[0])
    image.set_sform(oblique, codes[1])
    nib.save(image, tmp_path / "run.nii.gz")
    deconvolve(tmp_path / "out", tmp_path / "run.nii.gz", options=["--tr", 2])
    for path in (tmp_path / "out").glob("*.nii.gz"):
        written = nib.load(path)
        assert (written.header["qform_code"], written.header["sform_code"]) == codes
        np.testing.assert_allclose(written.affine, oblique, atol=1e-5)
        np.testing.assert_allclose(written.header.get_zooms()[:3], [2, 2.5, 3], rtol=1e-6)


def test_afni_with_a_scale_per_volume(tmp_path):
    scales = np.linspace(0.05, 0.06, N_SCANS).round(5)
    stored = np.round(intensities() / scales).astype("<i2")
    (tmp_path / "run+orig.BRIK").write_bytes(stored.tobytes(order="F"))
    attributes = {
        "DATASET_RANK": [3, N_SCANS],
        "DATASET_DIMENSIONS": list(SHAPE),
        "BRICK_TYPES": [1] * N_SCANS,
        "BRICK_FLOAT_FACS": scales.tolist(),
        "DELTA": [3.0, 3.0, 3.0],
        "IJK_TO_DICOM_REAL": AFFINE[:3].ravel().tolist(),
        "TAXIS_NUMS": [N_SCANS, 0, 77002],
        "TAXIS_FLOATS": [0.0, 2.0, 0.0],
    }
    blocks = [
        f"type = {'float' if isinstance(values[0], float) else 'integer'}-attribute\n"
        f"name = {name}\ncount = {len(values)}\n{' '.join(map(str, values))}"
        for name, values in attributes.items()
    ]
    blocks.append("type = string-attribute\nname = BYTEORDER_STRING\ncount = 10\n'LSB_FIRST~")
    (tmp_path / "run+orig.HEAD").write_text("\n\n".join(blocks))
    expected = activity_of(tmp_path / "reference", save(tmp_path / "plain.nii.gz", stored * scales))
    np.testing.assert_allclose(
        activity_of(tmp_path / "out", tmp_path / "run+orig.HEAD"), expected, atol=1e-4
    )


def flat(volumes):
    return volumes.reshape(-1, N_SCANS).astype(np.float32)


def read_gifti(path):
    arrays = [array.data for array in nib.load(path).darrays]
    return np.squeeze(np.stack(arrays, axis=-1))


@pytest.mark.parametrize("one_array", [False, True])
def test_gifti_in_either_layout(tmp_path, expected, one_array):
    series = flat(intensities())
    arrays = [gifti.GiftiDataArray(values) for values in ([series] if one_array else series.T)]
    meta = gifti.GiftiMetaData(AnatomicalStructurePrimary="CortexLeft")
    nib.save(gifti.GiftiImage(darrays=arrays, meta=meta), tmp_path / "left.func.gii")
    deconvolve(tmp_path / "out", tmp_path / "left.func.gii", options=["--tr", 2])
    written = tmp_path / "out" / "left_desc-sparseActivity_bold.func.gii"
    np.testing.assert_allclose(read_gifti(written), flat(expected), atol=1e-6)
    assert nib.load(written).meta["AnatomicalStructurePrimary"] == "CortexLeft"
    assert read_gifti(only(tmp_path / "out", "*stat-r2*.func.gii")).min() > 0.9


def test_cifti_with_a_label_file_that_keeps_the_medial_wall(tmp_path, expected):
    models = cifti2.BrainModelAxis.from_surface(np.arange(6, 30), 30, "CortexLeft")
    bold, atlas = tmp_path / "run.dtseries.nii", tmp_path / "atlas.dlabel.nii"
    nib.save(
        cifti2.Cifti2Image(flat(intensities()).T, (cifti2.SeriesAxis(0, 2, N_SCANS), models)), bold
    )
    deconvolve(tmp_path / "out", bold)
    written = nib.load(only(tmp_path / "out", "*Activity_bold.dtseries.nii"))
    np.testing.assert_allclose(written.get_fdata().T, flat(expected), atol=1e-6)
    assert written.header.get_axis(1) == models and written.header.get_axis(0).step == 2
    assert load(tmp_path / "out", "*stat-r2*.dscalar.nii").shape == (1, 24)

    whole = cifti2.BrainModelAxis.from_surface(np.arange(30), 30, "CortexLeft")
    colour = (1.0, 1.0, 1.0, 1.0)
    names = cifti2.LabelAxis(
        ["atlas"], {0: ("none", colour), 1: ("V1", colour), 2: ("V2", colour), 3: ("wall", colour)}
    )
    nib.save(
        cifti2.Cifti2Image(np.repeat([[3.0, 1, 2]], [6, 12, 12], axis=1), (names, whole)), atlas
    )
    deconvolve(tmp_path / "regions", bold, options=["--atlas", atlas])
    assert pd.read_csv(only(tmp_path / "regions", "*_stats.tsv"), sep="\t")["region"].tolist() == [
        "V1",
        "V2",
    ]


def test_cifti_scalar_maps_open_without_a_tr(tmp_path):
    models = cifti2.BrainModelAxis.from_surface(np.arange(4), 4, "CortexLeft")
    betas = np.arange(8, dtype=np.float32).reshape(2, 4)
    path = tmp_path / "betas.dscalar.nii"
    nib.save(cifti2.Cifti2Image(betas, (cifti2.ScalarAxis(["a", "b"]), models)), path)
    recording = open_recording(path)
    assert recording.header_tr is None
    np.testing.assert_array_equal(next(recording.slabs()), betas)


def test_a_table_of_series_gives_tables_and_labels_stay_text(tmp_path, expected):
    names = ["<b>x", "=1+1", "flat"]
    series = np.column_stack([flat(intensities())[:2].T, np.ones(N_SCANS)])
    pd.DataFrame(series, columns=names).to_csv(tmp_path / "series.csv")
    run(
        "sparse",
        "-i",
        tmp_path / "series.csv",
        "--tr",
        2,
        "-d",
        tmp_path / "out",
        "--criterion",
        "ut",
        "--debias",
    )
    activity = pd.read_csv(only(tmp_path / "out", "*Activity_timeseries.tsv"), sep="\t")
    assert list(activity) == ["<b>x", "'=1+1", "flat"]
    np.testing.assert_allclose(activity.iloc[:, :2].T, flat(expected)[:2], atol=1e-5)
    assert activity["flat"].isna().all()
    stats = pd.read_csv(only(tmp_path / "out", "*_stats.tsv"), sep="\t")
    assert stats["status"].tolist() == [1, 1, 3] and stats["r2"][0] > 0.9
    assert "<b>x" not in only(tmp_path / "out", "*.html").read_text()


def test_an_atlas_fits_the_means_of_usable_voxels(tmp_path):
    labels, values = np.arange(24).reshape(SHAPE) % 3 * 7, intensities()
    values[0, 0, 1, 4] = np.nan
    (tmp_path / "atlas.tsv").write_text("index\tname\n7\tleft\n14\tright\n")
    options = ["--atlas", save(tmp_path / "atlas.nii.gz", labels)]
    deconvolve(tmp_path / "out", save(tmp_path / "run.nii.gz", values), options=options)
    usable = np.isfinite(values).all(axis=-1)
    means = np.array([values[usable & (labels == label)].mean(axis=0) for label in (7, 14)])
    expected = activity_of(
        tmp_path / "means", save(tmp_path / "means.nii.gz", means[:, None, None])
    )
    activity = pd.read_csv(only(tmp_path / "out", "*Activity_timeseries.tsv"), sep="\t")
    np.testing.assert_allclose(activity[["left", "right"]].T, expected[:, 0, 0], atol=1e-3)


def test_smoothing_stays_inside_the_mask(tmp_path):
    values = np.where(MASK[..., None], intensities(), 1e6 * np.sin(np.arange(N_SCANS)))
    sigma = [6 / 2.35482 / 3] * 3 + [0]
    inside = MASK[..., None].astype(float)
    smooth = gaussian_filter(values * inside, sigma, mode="constant") / gaussian_filter(
        inside, sigma, mode="constant"
    )
    mask = ["-m", save(tmp_path / "mask.nii.gz", MASK)]
    expected = activity_of(
        tmp_path / "before", save(tmp_path / "smooth.nii.gz", smooth), options=mask
    )
    found = activity_of(
        tmp_path / "out",
        save(tmp_path / "run.nii.gz", values),
        options=[*mask, "--smoothing-fwhm", 6],
    )
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert found[MASK][:, EVENTS].min() > 1.8


def test_broken_runs_are_listed_and_the_others_finish(tmp_path):
    tasks = ["good", "flat", "cut", "empty", "short", "text", "flipped"]
    echoes = [f"sub-01_task-echoes_echo-{k}_desc-preproc" for k in (1, 2, 3)]
    root = new_dataset(tmp_path / "in", *(f"sub-01_task-{t}_desc-preproc" for t in tasks), *echoes)
    path = {task: only(root, f"*task-{task}_*.nii.gz") for task in tasks}
    save(path["flat"], intensities()[..., 0])
    save(path["short"], intensities()[..., :4])
    path["cut"].write_bytes(path["cut"].read_bytes()[:3000])
    path["empty"].write_bytes(b"")
    path["text"].write_text("not an image")
    damaged = bytearray(path["flipped"].read_bytes())
    damaged[-6] ^= 0xFF
    path["flipped"].write_bytes(damaged)
    save(only(root, "*echo-3*.nii.gz"), intensities()[..., :-1])
    listing = deconvolve_dataset(root, tmp_path / "out", status=1).split("7 of 8 failed:")[1]
    assert outputs_of(tmp_path / "out") == ["sub-01_task-good"]
    causes = {
        "flat": "4D",
        "cut": "truncated",
        "empty": "empty",
        "short": "4 volumes",
        "text": "not an image",
        "flipped": "damaged",
        "echoes": "89 volumes",
    }
    for task, cause in causes.items():
        (line,) = [line for line in listing.splitlines() if f"task-{task}:" in line]
        assert cause in line


@pytest.mark.parametrize("ending", [".nii", ".nii.gz"])
def test_a_header_that_claims_too_much_is_refused_at_once(tmp_path, ending):
    header = nib.Nifti1Header()
    header.set_data_shape((3000, 3000, 3000, 500))
    header["vox_offset"] = 352
    content = header.binaryblock + bytes(4000)
    path = tmp_path / f"huge{ending}"
    path.write_bytes(gzip.compress(content) if ending == ".nii.gz" else content)
    assert "header claims" in deconvolve(tmp_path / "out", path, status=1)


def test_real_afni_file_is_read_as_nibabel_reads_it(real_data, tmp_path):
    path = real_data / "formats" / "example4d+orig.HEAD"
    recording = open_recording(path)
    assert recording.header_tr == 3
    expected = nib.load(path).get_fdata().reshape(-1, 3, order="F").T
    np.testing.assert_array_equal(np.concatenate(list(recording.slabs())), expected)
    assert "3 volumes" in deconvolve(tmp_path / "out", path, status=1)


@pytest.mark.parametrize("name", ["task.func.gii", "real_data_surf_tiny_bold.gii"])
def test_real_gifti_files(real_data, tmp_path, name):
    path = shutil.copy(real_data / "formats" / name, tmp_path / "run.func.gii")
    write_json(tmp_path / "run.json", {"RepetitionTime": 2.4})
    deconvolve(tmp_path / "out", path)
    activity = read_gifti(only(tmp_path / "out", "*Activity_bold.func.gii"))
    assert activity.shape == read_gifti(path).shape
    assert np.isfinite(activity).all() and activity.any()


@pytest.mark.parametrize("name", ["run.mgz", "RUN.NII.GZ", "dirty.nii"])
def test_mgz_capitals_and_a_dirty_unit_byte_are_read(tmp_path, expected, name):
    values = intensities().astype(np.float32)
    image = (nib.MGHImage if name == "run.mgz" else nib.Nifti1Image)(values, AFFINE)
    image.header.set_zooms((3, 3, 3, 2000))
    if name != "run.mgz":
        image.header["xyzt_units"] = 0x57 if name == "dirty.nii" else 18
    image.to_filename(tmp_path / name)
    found = activity_of(tmp_path / "read", tmp_path / name)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert only(tmp_path / "read", ACTIVITY).name.startswith(name.split(".")[0] + "_desc-")


def test_blank_volumes_are_announced(tmp_path):
    values = intensities()
    values[..., [40, 41]] = 0
    said = deconvolve(tmp_path / "out", save(tmp_path / "run.nii.gz", values))
    assert "2 volumes are blank, the first at index 40" in said


def test_a_run_in_freesurfers_format_is_bold_to_its_stimulus(tmp_path):
    (tmp_path / "s.tsv").write_text("onset\tduration\ttrial_type\n4\t2\tbad\n")
    recording = run_from_files([tmp_path / "run.mgz"], None, None, None)
    assert find_stimulus(recording, tmp_path / "s.tsv").of_bold
