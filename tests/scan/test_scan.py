import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from magpie_est import MAGPIE, DataWarning, Geometry
from magpie_est.scan.geometry import for_frames
from tests.helpers import assert_same_bits, rebuilt, small_scan

SCAN, _ = small_scan(noise=1)
SHORT = {"max_iter": 2, "tol": 0, "random_state": 0}


def poisoned(array, value):
    array = np.array(array)
    array.flat[7] = value
    return array


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"frames": SCAN.frames[0]}, r"frames must have shape"),
        ({"frames": SCAN.frames[:0]}, "no frames"),
        ({"frames": []}, "no frames"),
        ({"frames": SCAN.frames + 0j}, "real intensities"),
        ({"frames": "scan.cxi"}, "load_scan"),
        ({"frames": [[[1, 2], [3]]]}, "rectangular"),
        ({"frames": np.ma.masked_less(SCAN.frames, 1)}, "masked array"),
        *(({"frames": poisoned(SCAN.frames, x)}, "Mask them") for x in (np.nan, np.inf, -np.inf)),
        ({"positions": SCAN.positions.T}, r"positions\.T"),
        ({"positions": SCAN.positions[1:]}, r"positions must have shape \(30, 2\)"),
        ({"positions": None}, "positions must be an array"),
        ({"positions": poisoned(SCAN.positions, np.nan)}, "positions must be finite"),
        ({"positions": SCAN.positions * 1e-8}, "look like metres"),
        ({"positions": SCAN.positions * 1e6, "object_shape": None}, "max_object_pixels"),
        ({"positions": SCAN.positions - 10}, "outside object_shape"),
        ({"max_object_pixels": 100}, "max_object_pixels=100"),
        ({"object_shape": (30, 300)}, "outside object_shape"),
        ({"object_shape": (10**6, 10**6)}, "max_object_pixels"),
        ({"object_shape": 60.5}, "object_shape must be"),
        ({"probe": SCAN.probe[1:]}, "probe must have the frames' shape"),
        ({"probe": 0 * SCAN.probe}, "all zero"),
        ({"probe": poisoned(SCAN.probe, np.inf)}, "probe must be finite"),
        ({"valid": np.ones((3, 3), bool)}, "valid must have shape"),
        ({"valid": np.zeros((24, 24), bool)}, "false everywhere"),
        ({"valid": np.full((24, 24), 4)}, "mask == 0"),
        ({"dc": "middle"}, "dc must be"),
        ({"frames": np.ones(SCAN.shape), "dc": "auto"}, "dc='auto' cannot tell"),
        ({"geometry": {"wavelength": 1}}, "must be a Geometry"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rebuilt(SCAN, **changes)


@pytest.mark.parametrize("xp", ["strict"], indirect=True)
def test_mixed_namespaces_and_devices_are_refused(xp):
    for probe in (SCAN.probe, xp.library.asarray(SCAN.probe)):
        with pytest.raises(TypeError, match="mix array namespaces or devices"):
            rebuilt(SCAN, frames=xp.array(SCAN.frames), probe=probe)
    with pytest.raises(TypeError, match="init"):
        MAGPIE(init=xp.array(np.ones(SCAN.object_shape))).fit(SCAN)


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


@pytest.mark.parametrize("engine", ["compiled", "array"])
@pytest.mark.parametrize(
    "convert",
    [
        read_only,
        np.asfortranarray,
        lambda x: np.repeat(x, 2, axis=-1)[..., ::2],
        lambda x: x[::-1].copy()[::-1],
        lambda x: x.astype(x.dtype.newbyteorder(">")),
        lambda x: x if x.dtype.kind == "c" else x.tolist(),
        lambda x: x if x.dtype.kind == "c" else x.astype(np.int32),
        lambda x: x if x.dtype.kind == "c" else x.astype(">u4"),
    ],
)
def test_unusual_arrays_just_work(convert, engine):
    init = np.full(SCAN.object_shape, 0.9, np.complex64)
    arrays = {name: convert(getattr(SCAN, name)) for name in ("frames", "positions", "probe")}
    model = MAGPIE(init=convert(init), engine=engine, **SHORT).fit(rebuilt(SCAN, **arrays))
    assert_same_bits(model, MAGPIE(init=init, engine=engine, **SHORT).fit(SCAN))


def test_negative_counts_are_clipped_with_one_warning(xp):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scan = xp.scan(rebuilt(SCAN, frames=poisoned(SCAN.frames, 0)))
        noisy = rebuilt(scan, frames=xp.array(poisoned(SCAN.frames, -3)))
        model = MAGPIE(**SHORT).fit(noisy[:20])
        model.score(noisy)
    assert [w.category for w in caught] == [DataWarning]
    assert model.score(noisy) == pytest.approx(MAGPIE(**SHORT).fit(scan[:20]).score(scan))


@pytest.mark.parametrize("shape", [(24, 24), (21, 26)])
def test_centred_frames_are_found_fitted_and_predicted_as_such(shape):
    scan, _ = small_scan(shape)
    centred = rebuilt(scan, frames=np.fft.fftshift(scan.frames, (1, 2)), dc="auto")
    assert (centred.dc, rebuilt(scan, dc="auto").dc) == ("center", "corner")
    model = MAGPIE(**SHORT).fit(centred)
    assert_same_bits(model, MAGPIE(**SHORT).fit(scan))
    assert_array_equal(model.predict(centred), np.fft.fftshift(model.predict(scan), (1, 2)))


@pytest.mark.parametrize("key", [[4, 1], slice(3, 9), np.arange(30) % 2 == 0, -1, ([2, 3], ...)])
def test_a_subset_keeps_the_canvas(key):
    scan = rebuilt(SCAN, object_shape=None, valid=SCAN.frames > 0)
    subset = scan[key]
    assert (subset.origin, subset.object_shape) == (scan.origin, scan.object_shape)
    assert_array_equal(subset.frames, scan.frames[key].reshape(subset.shape))
    assert_array_equal(subset.valid, subset.frames > 0)
    assert_array_equal(subset.positions, scan.positions[key].reshape(-1, 2))


def test_orientations_allow_for_oblong_pixels():
    scan = rebuilt(SCAN, geometry=Geometry(pixel_size=(1e-8, 2e-8)))
    assert_array_equal(scan.oriented("-x+y").positions, SCAN.positions[:, ::-1] * [-2, 0.5])


def test_geometry():
    lengths = {"wavelength": 97.95e-12, "distance": 1.12, "detector_pixel": 55e-6}
    cone = for_frames(Geometry(**lengths, near_field=True, focus_distance=3.65e-3), (100, 100))
    assert cone.pixel_size[0] == pytest.approx(178.7e-9, rel=1e-3)
    far = for_frames(Geometry(**lengths), (100, 50))
    assert far.pixel_size == pytest.approx((19.95e-9, 39.9e-9), rel=1e-3)
    with pytest.raises(ValueError, match="needs distance and detector_pixel"):
        Geometry(wavelength=1e-10, near_field=True)
    with pytest.raises(ValueError, match="distance must be a positive"):
        Geometry(distance=-1)
