"""What headers say about places and times is honoured."""

import nibabel as nib
import numpy as np
import pytest
from helpers import save
from nibabel import cifti2, gifti
from nibabel.testing import data_path
from one_run import N_SCANS, intensities, write_json

from neurodecon.bold.acquisition import inspect_run
from neurodecon.engine.settings import Preparation
from neurodecon.errors import InputError
from neurodecon.io.bids.runs import run_from_files
from neurodecon.io.formats.geometry import Timing
from neurodecon.io.formats.recordings import open_recording, read_mask
from neurodecon.io.formats.regions import read_atlas

SERIES = intensities().reshape(-1, N_SCANS).T.astype("f4")


def timing_of(path, **settings):
    return inspect_run(run_from_files([path], None, None, None), Preparation(**settings)).timing


def test_large_labels_stay_apart(tmp_path):
    grid = open_recording(save(tmp_path / "run.nii", intensities())).geometry
    labels = (484682470 + np.arange(24, dtype="i4") // 8).reshape(grid.shape, order="F")
    nib.Nifti1Image(labels, grid.affine).to_filename(tmp_path / "atlas.nii")
    names = read_atlas(tmp_path / "atlas.nii", grid).names
    assert names == ["region484682470", "region484682471", "region484682472"]


@pytest.mark.parametrize(("unit", "size"), [("micron", 3000), ("meter", 0.003), ("meter", 3)])
def test_lengths_are_in_mm_and_outputs_keep_their_unit(tmp_path, unit, size):
    image = nib.Nifti1Image(intensities(), np.diag([size, size, size, 1]))
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(tmp_path / "run.nii")
    grid = open_recording(tmp_path / "run.nii").geometry
    np.testing.assert_allclose(grid.affine, np.diag([3, 3, 3, 1]), 1e-6)
    for affine in (grid.affine, image.affine):
        assert read_mask(save(tmp_path / "m.nii", np.ones(grid.shape), affine=affine), grid).all()
    grid.write(tmp_path / "out.nii.gz", [np.ones((1, 24))], None)
    written = nib.load(tmp_path / "out.nii.gz")
    np.testing.assert_allclose(written.affine, image.affine)
    assert written.header.get_xyzt_units()[0] == unit


def test_afni_s_template_is_kept(tmp_path):
    for name, code in (("example4d+orig.HEAD", 1), ("scaled+tlrc.HEAD", 3)):
        grid = open_recording(data_path / name).geometry
        grid.write(tmp_path / "out.nii.gz", [np.ones((1, grid.size))], None)
        assert nib.load(tmp_path / "out.nii.gz").header["sform_code"] == code


def test_the_header_s_start_time_yields_to_the_sidecar_s(tmp_path):
    image = nib.load(save(tmp_path / "saved.nii", intensities(), tr=2000))
    image.header.set_xyzt_units("mm", "msec")
    image.header["toffset"] = 1000
    image.to_filename(path := tmp_path / "run.nii")
    assert timing_of(path) == Timing(N_SCANS, 2, 1)
    assert timing_of(path, start_time=0).start == 0
    write_json(tmp_path / "run.json", {"StartTime": 0.5})
    assert timing_of(path).start == 0.5


def test_volume_timing_is_used_if_even_and_else_refused(tmp_path):
    path, volumes = save(tmp_path / "run.nii", intensities()), np.arange(N_SCANS)
    write_json(tmp_path / "run.json", {"VolumeTiming": (1 + 2.5 * volumes).tolist()})
    assert timing_of(path) == Timing(N_SCANS, 2.5, 1)
    write_json(tmp_path / "run.json", {"VolumeTiming": (volumes + volumes // 3 * 4).tolist()})
    with pytest.raises(InputError, match=r"VolumeTiming.* lie 1 to 5 s apart"):
        timing_of(path, tr=2)


def test_a_cifti_atlas_in_another_orientation(tmp_path):
    flipped = np.diag([-2.0, 2, 2, 1])
    flipped[0, 3] = 6
    data, atlas = (
        cifti2.BrainModelAxis.from_mask(np.ones((4, 3, 2), bool), "brain_stem", affine)
        for affine in (np.diag([2.0, 2, 2, 1]), flipped)
    )
    run, labels = tmp_path / "run.dtseries.nii", tmp_path / "atlas.dscalar.nii"
    cifti2.Cifti2Image(SERIES, (cifti2.SeriesAxis(0, 2, N_SCANS), data)).to_filename(run)
    places = 1 + nib.affines.apply_affine(flipped, atlas.voxel)[None, :, 0]
    cifti2.Cifti2Image(places, (cifti2.ScalarAxis(["x"]), atlas)).to_filename(labels)
    regions = read_atlas(labels, open_recording(run).geometry)
    np.testing.assert_array_equal(regions.labels, data.voxel[:, 0])


def test_parcellated_cifti_is_a_table_of_regions(tmp_path):
    models = cifti2.BrainModelAxis.from_mask(np.ones(24, bool), "cortex_left")
    parcels = cifti2.ParcelsAxis.from_brain_models([("V1", models[:9]), ("V2", models[9:])])
    path, mask = tmp_path / "run.ptseries.nii", tmp_path / "mask.pscalar.nii"
    cifti2.Cifti2Image(SERIES[:, :2], (cifti2.SeriesAxis(0, 2, N_SCANS), parcels)).to_filename(path)
    cifti2.Cifti2Image(np.eye(1, 2), (cifti2.ScalarAxis(["in"]), parcels[::-1])).to_filename(mask)
    recording = open_recording(path)
    assert (recording.geometry.names, recording.header_tr) == (["V1", "V2"], 2)
    np.testing.assert_array_equal(next(recording.slabs()), SERIES[:, :2])
    assert read_mask(mask, recording.geometry).tolist() == [False, True]


def test_the_node_indices_of_a_gifti_file_are_places(tmp_path):
    nodes = gifti.GiftiDataArray(3 * np.arange(24, dtype="i4"), "NIFTI_INTENT_NODE_INDEX")
    arrays = [gifti.GiftiDataArray(row, "NIFTI_INTENT_TIME_SERIES") for row in SERIES]
    gifti.GiftiImage(darrays=[nodes, *arrays]).to_filename(tmp_path / "run.func.gii")
    inside = gifti.GiftiDataArray((np.arange(80) < 10).astype("f4"))
    gifti.GiftiImage(darrays=[inside]).to_filename(tmp_path / "mask.func.gii")
    recording = open_recording(tmp_path / "run.func.gii")
    surface = recording.geometry
    assert np.flatnonzero(read_mask(tmp_path / "mask.func.gii", surface)).tolist() == [0, 1, 2, 3]
    surface.write(tmp_path / "out.func.gii", recording.slabs(), Timing(N_SCANS, 2))
    written = nib.load(tmp_path / "out.func.gii").darrays
    np.testing.assert_array_equal(written[0].data, nodes.data)
    np.testing.assert_array_equal([array.data for array in written[1:]], SERIES)
