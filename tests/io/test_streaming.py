"""Surfaces pass through in parts, and come out as nibabel would read and write them whole."""

import tracemalloc

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2, gifti

from neurodecon.bold.raw_series import store_echoes
from neurodecon.errors import InputError
from neurodecon.io.formats import geometry, regions, surfaces, volumes
from neurodecon.io.formats.geometry import Timing
from neurodecon.io.formats.recordings import open_recording
from neurodecon.io.scratch import DiskArray

N_FRAMES, SIZE = 250, 9000
VALUES = np.random.default_rng(0).normal(size=(N_FRAMES, SIZE)).astype(np.float32)


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(geometry, "_VALUES_PER_PASS", 40 * SIZE)
    for module in (volumes, surfaces):
        monkeypatch.setattr(module, "SLAB_VALUES", 90_000)


def save_cifti(path, dtype=np.float32):
    places = cifti2.BrainModelAxis.from_surface(np.arange(SIZE), SIZE, "CortexLeft")
    image = cifti2.Cifti2Image(VALUES, (cifti2.SeriesAxis(1.0, 0.72, N_FRAMES), places))
    image.nifti_header.set_intent("ConnDenseSeries")
    image.to_filename(path, dtype=dtype)
    return path


def peak_bytes(function, *arguments):
    tracemalloc.start()
    function(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_cifti_is_read_in_parts_along_either_axis(tmp_path, dtype):
    path = save_cifti(tmp_path / "run.dtseries.nii", dtype)
    recording, whole = open_recording(path), nib.load(path).get_fdata()
    np.testing.assert_allclose(np.concatenate(list(recording.slabs())), whole, atol=1e-6)
    positions = np.r_[3:1500, 4000:8000:2]
    (raw,), picture = store_echoes([recording], positions, tmp_path, 1)
    np.testing.assert_allclose(raw.rows(), whole[:, positions], atol=1e-6)
    np.testing.assert_allclose(picture, whole[-8:].mean(axis=0), atol=1e-6)
    assert peak_bytes(store_echoes, [recording], positions, tmp_path, 1) < VALUES.nbytes / 2

    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="truncated"):
        store_echoes([recording], positions, tmp_path, 1)


def test_cifti_is_written_in_parts(tmp_path):
    expected, path = save_cifti(tmp_path / "run.dtseries.nii"), tmp_path / "out.dtseries.nii"
    write = open_recording(expected).geometry.write
    peak = peak_bytes(write, path, np.array_split(VALUES, 9), Timing(N_FRAMES, 0.72, 1.0))
    assert path.read_bytes() == expected.read_bytes()
    assert peak < VALUES.nbytes / 2


def test_cifti_series_are_written_at_their_places(tmp_path):
    given, path = save_cifti(tmp_path / "run.dtseries.nii"), tmp_path / "out.dtseries.nii"
    parts = [np.r_[4000:4100, 7, 9, 8], np.r_[100:3000:3], np.r_[8990:8995]]
    placed = ((positions, VALUES[:, positions]) for positions in parts)
    open_recording(given).geometry.write_series(path, placed, Timing(N_FRAMES, 0.72, 1.0))
    inside = np.isin(np.arange(SIZE), np.concatenate(parts))
    np.testing.assert_array_equal(nib.load(path).get_fdata(), VALUES * inside)


@pytest.mark.parametrize(
    "columns", [slice(1024, 2048), slice(1000, 1030), [8999, 3, 1024, 3, 2], np.r_[:1024][::-1], []]
)
def test_any_columns_come_back_from_disk(tmp_path, columns):
    stored = DiskArray.create(tmp_path / "values.raw", VALUES.shape)
    stored.write_series(np.array_split(VALUES.T, 7))
    columns = columns if isinstance(columns, slice) else np.array(columns, int)
    np.testing.assert_array_equal(stored.columns(columns), VALUES[:, columns])


def test_columns_are_spelt_as_single_cells_are(tmp_path, monkeypatch):
    monkeypatch.setattr(regions, "_ROWS_AT_ONCE", 3)
    columns = {
        "single": np.array([0.1, -0.0, np.nan, 0.1, np.inf, 1e-40, np.nan], np.float32),
        "double": np.array([-0.0, 1 / 3, 1e300, 2, 2, -np.inf, 5]),
        "whole": np.array([2**60, 1, 1, -3, 0, 0, 1]),
        "truth": np.arange(7) % 2 == 0,
        "mixed": [1, 1.0, True, None, "=1", 'a "b"\tc', "=1"],
    }
    regions.write_columns(tmp_path / "a.tsv", columns)
    regions.write_tsv(tmp_path / "b.tsv", list(columns), zip(*columns.values(), strict=True))
    assert (tmp_path / "a.tsv").read_text() == (tmp_path / "b.tsv").read_text()
    assert pd.read_csv(tmp_path / "a.tsv", sep="\t").mixed[5] == 'a "b" c'
    with pytest.raises(ValueError, match="shorter"):
        regions.write_columns(tmp_path / "a.tsv", {"long": np.arange(6), "short": np.arange(3)})


def test_gifti_is_written_in_parts(tmp_path):
    values, path = VALUES[:60], tmp_path / "out.func.gii"
    image = gifti.GiftiImage(darrays=[gifti.GiftiDataArray(row) for row in values])
    write = surfaces.Surface(SIZE, image).write
    assert peak_bytes(write, path, np.array_split(values, 9), Timing(60, 2.0)) < values.nbytes / 2
    assert b'NumberOfDataArrays="60"' in path.read_bytes()[:400]
    np.testing.assert_array_equal(nib.load(path).agg_data().T, values)
    slabs = list(open_recording(path).slabs())
    assert len(slabs) == 6
    np.testing.assert_array_equal(np.concatenate(slabs), values)
