"""A value is drawn where it lies, in slices, in the viewer and on the cortex."""

import base64
import zlib
from unittest.mock import patch

import nibabel as nib
import numpy as np
import pytest
from matplotlib import colormaps
from nibabel.affines import apply_affine, from_matvec
from nibabel.eulerangles import euler2mat
from scipy.spatial import ConvexHull

from neurodecon.io.derivatives.writer import Layout
from neurodecon.io.formats.meshes import surfaces_to_draw
from neurodecon.io.formats.surfaces import Grayordinates, Surface
from neurodecon.io.formats.volumes import Grid
from neurodecon.reports import cortex, maps, viewer
from neurodecon.reports.boxes import Box
from neurodecon.reports.page import Report
from neurodecon.workflows.reporting.pictures import Backdrop, draw_maps, template_on

FLIPPED = from_matvec(np.diag([-3.0, 3, 4]), [30, -20, -9])
SAGITTAL = from_matvec(np.array([[0, 0, 3.0], [-2, 0, 0], [0, 2, 0]]), [-41, 12, 5])
TILTED = from_matvec(euler2mat(x=0.4) @ np.diag([2.0, 2, 2]), [-8, -8, 20])


def box_with_one_value(shape, affine, voxel):
    values = np.full(shape, np.nan)
    values[voxel] = 1.2345e-9
    return Box.around(np.ones(shape, bool), {"value": values}, np.ones(shape), affine)


def drawn_slices(box):
    """Each slice's label, and its colours, masked where they are the grey of the background."""
    with patch.object(maps, "paint", wraps=maps.paint) as paint:
        figure = maps.slice_rows(box)
    labels = [text.get_text() for text in figure.texts if "=" in text.get_text()]
    images = [call.args[1][..., :3] for call in paint.call_args_list]
    masked = [
        np.ma.array(v, mask=np.repeat(np.ptp(v, axis=2)[..., None] == 0, 3, 2)) for v in images
    ]
    return list(zip(labels, masked, strict=True))


@pytest.mark.parametrize(
    ("shape", "affine", "voxel", "label", "row_and_column"),
    [
        ((9, 8, 7), FLIPPED, (1, 6, 5), "z=11", (1, 7)),  # right and in front
        ((9, 8, 1), FLIPPED, (1, 6, 0), "z=-9", (1, 7)),
        ((12, 10, 1), SAGITTAL, (1, 2, 0), "x=-41", (7, 10)),  # in front and low
        ((12, 10, 2), SAGITTAL, (1, 2, 1), "x=-38", (7, 10)),
        ((9, 9, 1), TILTED, (1, 6, 0), "z=23", (2, 1)),  # its centre is at 20 + 8 sin 0.4
        ((5, 1, 1), FLIPPED, (0, 0, 0), "z=-9", (0, 4)),
    ],
)
def test_a_voxel_is_drawn_at_its_place(shape, affine, voxel, label, row_and_column):
    box = box_with_one_value(shape, affine, voxel)
    ((found, image),) = drawn_slices(box)
    assert found == label
    assert np.argwhere(~image.mask[..., 0]).tolist() == [list(row_and_column)]
    assert ("tilted by 23°" in maps.describe_slices(box)) == (affine is TILTED)


def test_slices_are_cropped_to_the_mask_and_zero_is_a_value():
    mask = np.zeros((60, 60, 60), bool)
    mask[30:33, 20:24, 40:43] = True
    box = Box.around(mask, {"count": np.where(mask, 0.0, np.nan)}, np.ones(mask.shape), FLIPPED)
    _, image = drawn_slices(box)[0]
    assert image.shape == (4 + 10, 3 + 10, 3)  # with 15 mm around it
    assert image[..., 0].count() == 12


def test_a_value_gets_the_colour_of_its_bar_and_the_first_of_many_maps_most_slices():
    values = np.linspace(1, 2, 12) * np.ones((6, 6, 1))
    box = Box.around(values > 0, dict.fromkeys("abc", values), values, np.eye(4))
    drawn = drawn_slices(box)
    assert len(drawn) == 6 + 3 + 3
    for label, image in drawn:
        expected = colormaps["viridis"](float(label.removeprefix("z=")) / 11)[:3]
        np.testing.assert_allclose(image[2, 2] / 255, expected, atol=0.02)


def test_the_slices_do_not_miss_the_peak():
    values = np.random.default_rng(0).random((6, 6, 12))
    values[1:4, 1:4, 0] = -9
    box = Box.around(values < 1, {"value": values}, values, FLIPPED)
    assert drawn_slices(box)[0][0] == "z=-9"


@pytest.mark.parametrize("affine", [FLIPPED, SAGITTAL, TILTED])
def test_the_viewer_knows_each_voxels_value_index_and_place(affine):
    data = viewer.viewer_data(box_with_one_value((9, 8, 7), affine, (1, 6, 5)))
    (shown,) = data["maps"]
    values = np.frombuffer(zlib.decompress(base64.b64decode(shown["values"])), "<f4")
    assert values.reshape(data["shape"])[tuple(shown["peak"])] == pytest.approx(1.2345e-9, 3e-4, 0)
    assert np.count_nonzero(~np.isnan(values)) == 1
    peak = [*shown["peak"], 1]
    np.testing.assert_allclose(np.dot(data["toFile"], peak), (1, 6, 5))
    np.testing.assert_allclose(np.dot(data["toWorld"], peak), apply_affine(affine, (1, 6, 5)))


def test_the_viewer_keeps_to_its_budget(monkeypatch):
    monkeypatch.setattr(viewer, "_MOST_VOXELS", 1000)
    monkeypatch.setattr(viewer, "_MOST_BYTES", 8000)
    noise = np.random.default_rng(0).normal(size=(5, 20, 20, 20))
    box = Box.around(noise[0] < 9, dict(zip("abcde", noise, strict=True)), noise[0], np.eye(4))
    data = viewer.viewer_data(box)
    assert data["shape"] == (10, 10, 10) and data["toFile"][0] == [2, 0, 0, 0]
    assert 0 < sum(len(each["values"]) for each in data["maps"]) <= 8000


def test_the_template_lies_in_mni_space():
    grid = Grid(nib.Nifti1Image(np.zeros((3, 1, 1)), from_matvec(60 * np.eye(3), [-30, -20, 30])))
    white_left, white_right, outside = template_on(grid, {"space": "MNI152NLin2009cAsym"})
    assert min(white_left, white_right) > 200 and outside == 0
    assert template_on(grid, {"space": "OASIS30ANTs"}) is None


def ball(count=300):
    points = np.random.default_rng(0).normal(size=(count, 3))
    points *= 50 / np.linalg.norm(points, axis=1, keepdims=True)
    return points, ConvexHull(points).simplices


def save_mesh(path, points, triangles):
    arrays = [
        nib.gifti.GiftiDataArray(points.astype(np.float32), "pointset"),
        nib.gifti.GiftiDataArray(triangles.astype(np.int32), "triangle"),
    ]
    nib.save(nib.GiftiImage(darrays=arrays), path)
    return path


def surface(count):
    image = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.zeros(count, np.float32))])
    return Surface(count, image)


@pytest.mark.parametrize("towards", [-1, 1])
def test_a_view_shows_the_near_side_upright_unmirrored_and_without_holes(towards):
    points, triangles = ball()
    columns, light = cortex._render(
        cortex.Sheet("left", points, triangles, np.arange(300)), towards, 1
    )
    down, right = np.indices(columns.shape) - (np.array(columns.shape)[:, None, None] - 2) / 2
    disc = np.hypot(down, right) < 44
    assert not np.isnan(light[disc]).any()
    x, y, z = points[columns[disc]].T
    assert (towards * x > 0).all()
    assert np.corrcoef(towards * y, right[disc])[0, 1] > 0.97
    assert np.corrcoef(z, down[disc])[0, 1] < -0.97


@pytest.mark.parametrize(("count", "drawn"), [(642, 642), (10242, 10242), (163842, 10242)])
def test_fsaverage_needs_no_mesh(count, drawn):
    ((mesh, positions),) = surfaces_to_draw(surface(count), {"hemi": "R"}, [])
    assert mesh.side == "right" and mesh.triangles.shape == (2 * drawn - 4, 3)
    np.testing.assert_array_equal(positions, np.arange(drawn))
    assert not surfaces_to_draw(surface(count), {"hemi": "R", "space": "fsnative"}, [])


def test_grayordinates_get_their_cortex_and_their_voxels(tmp_path):
    vertices = np.arange(10, 300, 2)
    models = nib.cifti2.BrainModelAxis.from_mask(np.ones((3, 3, 3)), "ThalamusLeft", FLIPPED)
    geometry = Grayordinates(
        models + nib.cifti2.BrainModelAxis.from_surface(vertices, 300, "CortexLeft")
    )
    meshes = [save_mesh(tmp_path / "hemi-L_midthickness.surf.gii", *ball())]
    ((_, positions),) = surfaces_to_draw(geometry, {}, meshes)
    np.testing.assert_array_equal(positions[vertices], 27 + np.arange(vertices.size))
    assert np.count_nonzero(positions >= 0) == vertices.size
    report, layout = Report("run", "sparse"), Layout(geometry, np.arange(5, geometry.size))
    draw_maps(report, layout, {"r": layout.positions / 9}, Backdrop(None, {}, meshes), "Maps")
    page = report.render({}, [], {})
    assert all(words in page for words in ("Grey cortex", "below the cortex", "Slice viewer"))
    report, cortical = Report("run", "sparse"), np.where(layout.positions < 27, np.nan, 1)
    draw_maps(report, layout, {"r": cortical}, Backdrop(None, {}, meshes), "Maps")
    assert "below the cortex" not in report.render({}, [], {})


@pytest.mark.parametrize("fault", ["damaged", "triangles"])
def test_a_faulty_mesh_costs_only_its_picture(tmp_path, fault):
    points, triangles = ball()
    mesh = save_mesh(tmp_path / "lh.surf.gii", points, triangles + (fault == "triangles"))
    if fault == "damaged":
        mesh.write_bytes(mesh.read_bytes()[:500])
    report, layout = Report("run", "sparse"), Layout(surface(300), np.arange(300))
    draw_maps(report, layout, {"r": points[:, 0]}, Backdrop(None, {}, [mesh]), "Maps")
    assert "No mesh is at hand" in report.render({}, [], {})
