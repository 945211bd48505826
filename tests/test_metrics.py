import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from magpie_est import MAGPIE, datasets, metrics
from tests.helpers import assert_close, random_complex, small_scan

TRUTH = datasets.photo_object((40, 56))
ROWS, COLUMNS = np.indices(TRUTH.shape)


def test_magnitude_error(xp):
    assert metrics.magnitude_error(xp.array([[3j, 1]]), np.array([[0, -5]])) == pytest.approx(5)


@pytest.mark.parametrize("slope", [(0, 0), (0.013, -0.2), (-2.5, 1)])
def test_complex_error_ignores_phase_scale_and_ramp_but_nothing_else(xp, slope):
    image = TRUTH * 7 * np.exp(1j * (2 + slope[0] * ROWS + slope[1] * COLUMNS))
    image[:5] = 0
    assert metrics.complex_error(xp.array(image), TRUTH, ROWS >= 5) < 1e-5
    assert metrics.complex_error(xp.array(image), TRUTH) > 0.2
    assert metrics.complex_error(TRUTH.conj(), TRUTH) > 0.2


def test_a_phase_ramp_is_removed():
    flat = abs(TRUTH) + 0j
    assert_close(
        metrics.remove_phase_ramp(flat * np.exp(1j + 0.4j * ROWS - 0.07j * COLUMNS)), flat, 1e-5
    )


def test_residual_and_lit_area():
    scan, _ = small_scan()
    model = MAGPIE(max_iter=2).fit(scan)
    assert metrics.residual(model, scan) == model.history_["residual"][-1]
    lit = metrics.lit_area(model)
    assert lit[24, 27] and not lit[0].any()


@pytest.mark.parametrize("cutoff", [0.125, 0.25])
def test_ring_correlation_finds_the_band_limit_despite_a_shift(cutoff):
    signal, first, second = random_complex(np.random.default_rng(0), (3, 128, 160))
    radius = np.hypot(np.fft.fftfreq(128)[:, None], np.fft.fftfreq(160))
    signal = 20 + np.fft.ifft2(np.fft.fft2(signal) * (radius < cutoff))
    result = metrics.fourier_ring_correlation(
        signal + 0.3 * first, 2j * np.roll(signal + 0.3 * second, 3, 0)
    )
    assert result.resolution == pytest.approx(0.5 / cutoff, rel=0.15)


def test_identical_images_resolve_a_pixel():
    image = gaussian_filter(TRUTH, 0.5)
    assert metrics.fourier_ring_correlation(image, image).resolution == 1
