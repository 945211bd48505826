"""The scan's turn and mirror, and the lens's aberrations, from the frames with no iteration.

A weak sample's spatial frequency q sends a copy of the pupil P to either side. Where a copy
overlaps the beam, the pixel at k beats along the scan, in proportion to
``conj(P(k)) P(k - q)`` on one side and ``P(k) conj(P(k + q))`` on the other. The fit is the turn
and the phase of P that explain most of these beats. Under a defocus the beats are straight fringes
across the beam, so one transform over k tries every turn and every defocus at once: parallax.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize

from ...arrays import HostArray
from ...estimators.trials import SMALL_PATCH
from ...probes import other_defocus
from ...scan import Scan, access
from ...scan.canvas import typical_step
from ...scan.maps import IDENTITY, MIRROR, in_pixels, is_near, pitch_of, rotation
from ...scan.patch import cropped, signal_shape
from .. import limits
from ..mapping import SNAP, snapped

CLEAR = 0.55  # of the beats; a wrong turn, or a beam that is no lens, explains up to half
TURN_ERROR = 0.04  # radians; the direct fit cannot tell a smaller turn from none
N_FRAMES = 1024  # in the middle of the scan
N_BINS = 20  # across the bright field
N_TURNS = 36  # that are tried in half a circle
MOST_ORDERS = 36  # of the scan's frequencies along each axis
N_VOTING, N_FITTED = 512, 40  # of the strongest frequencies
NOISE_QUANTILE = 0.1  # of the frequencies; those that are weaker hold nothing but noise
MOST_EVALUATIONS = 18  # in the fit of the aberrations


class Pupil(NamedTuple):
    explained: float  # its share of the beats above the noise
    linear: HostArray  # takes the given positions to the right ones, by the smaller of two turns
    probe: HostArray  # of cropped frames

    @property
    def is_clear(self) -> bool:
        return self.explained > CLEAR

    @property
    def is_turned(self) -> bool:
        return not is_near(self.linear, IDENTITY, TURN_ERROR)


def _aberrations(k: HostArray) -> HostArray:
    """Defocus, then both parts of astigmatism, coma and trefoil, then spherical aberration."""
    w = (k[..., 0] + 1j * k[..., 1]).astype(np.complex64)
    r2 = np.abs(w) ** 2
    pairs = [part(z) for z in (w * w, w * r2, w * w * w) for part in (np.real, np.imag)]
    return np.stack([r2, *pairs, r2 * r2])


class Beats:
    """Those of the middle of a far-field scan. Frequencies are in radii of the aperture."""

    def __init__(self, scan: Scan) -> None:
        shape = signal_shape(scan, SMALL_PATCH.signal_kept)
        patch = cropped(scan, access.middle_frames(scan, N_FRAMES), shape)
        valid = np.broadcast_to(True if patch.valid is None else patch.valid, patch.shape)
        frames = patch.frames / np.maximum(patch.frames.sum(axis=(1, 2), keepdims=True), 1e-30)
        mean = np.maximum(frames.sum(axis=0) / np.maximum(valid.sum(axis=0), 1), 0)
        nearest = ndimage.distance_transform_edt(~valid.any(axis=0), return_indices=True)[1]
        self.amplitude, self.pitch = np.sqrt(mean[tuple(nearest)] / mean.max()), pitch_of(scan)
        smooth = ndimage.median_filter(self.amplitude, 3) ** 2
        bright = smooth >= limits.BRIGHT * smooth.max()
        self.middle = np.argwhere(bright).mean(axis=0)
        window = self.pitch * scan.frame_shape
        offsets = (np.argwhere(bright) - self.middle) / window
        aperture = max(math.sqrt(2 * np.mean(np.sum(offsets**2, axis=1))), 1 / window.min())
        self.unit = window * aperture  # detector pixels in one radius

        # Each bin of the bright field as a series along the scan, all with the same shot noise.
        size = math.ceil(2 * self.unit.max() / N_BINS)
        bins, member = np.unique(np.argwhere(bright) // size, axis=0, return_inverse=True)
        summing = (member.reshape(-1, 1) == np.arange(len(bins))).astype(np.float32)
        changes = ((frames[:, bright] - mean[bright]) * valid[:, bright]) @ summing
        changes = (changes / np.sqrt(mean[bright] @ summing + 1e-30)).astype(np.float32)
        centres = summing.T @ np.argwhere(bright) / summing.sum(axis=0)[:, None]
        self.k = (centres - self.middle) / self.unit

        places = patch.positions * np.divide(scan.frame_shape, patch.frame_shape) * self.pitch
        places = (places - places.mean(axis=0)) * aperture
        self.q = _frequencies(places)
        waves = (-2 * np.pi * self.q @ places.T).astype(np.float32)
        beats = np.cos(waves) @ changes + 1j * (np.sin(waves) @ changes)
        views = np.zeros((len(beats), 2 * N_BINS, 2 * N_BINS), np.complex64)
        views[:, *(bins % (2 * N_BINS)).T] = beats
        shifts = np.abs(fft.ifft2(views, overwrite_x=True)) ** 2
        peaks = shifts.max(axis=(1, 2)) + 1e-30
        best = np.argsort(-peaks)[:N_VOTING]
        # A strong frequency has a say by its amplitude, or the few coarsest would have it all.
        weights = peaks[best, None] ** -0.25
        self.q, self.votes = self.q[best], shifts[best] * weights[..., None] ** 2
        # Most frequencies hold nothing but noise, and the weakest surely do.
        self.noise = (
            np.quantile(np.mean(np.abs(beats) ** 2, axis=1), NOISE_QUANTILE) * weights[:, 0] ** 2
        )
        self.beats = (beats[best] * weights).astype(np.complex64)
        self._per_radian = 2 * N_BINS * size / self.unit / np.pi  # of defocus at the rim, and of q

    def _votes_for(self, turn: HostArray, defoci: HostArray) -> HostArray:
        at = np.rint(np.multiply.outer(defoci, self.q @ turn * self._per_radian)).astype(int)
        return self.votes[np.arange(len(self.q)), *np.moveaxis(at % self.votes.shape[1], -1, 0)]

    def _by_parallax(self, turns: list[HostArray]) -> tuple[HostArray, float, HostArray]:
        """The turn and defocus that most frequencies prefer to other turns, and those that do."""
        most = np.pi * self.unit.min() / 2  # of a beam that fills the window
        defoci = np.linspace(-most, most, 2 * math.ceil(most) + 1)
        angles = np.linspace(0, 2 * np.pi, 7, endpoint=False)
        usual = np.median([self._votes_for(rotation(angle), defoci) for angle in angles], axis=0)
        totals = [np.sum(self._votes_for(turn, defoci) - usual, axis=1) for turn in turns]
        index, row = np.unravel_index(np.argmax(totals), np.shape(totals))
        votes = self._votes_for(turns[index], defoci)[row] - usual[row]
        return turns[index], defoci[row], np.argsort(-votes)

    def _by_deflection(self, turns: list[HostArray]) -> HostArray:
        """The turn under which the centre of mass beats along q, as it does under any probe."""
        pulls = self.beats @ self.k
        along = self.q / np.linalg.norm(self.q, axis=1, keepdims=True)
        return max(turns, key=lambda turn: np.sum(abs(np.vecdot(along @ turn, pulls)) ** 2))

    def _explained(self, some: HostArray, turn: HostArray, coefficients: HostArray) -> HostArray:
        """The share of `some` beats, for each row of leading coefficients of `_aberrations`."""
        here, beats, copies = _aberrations(self.k)[:, None], self.beats[some], []
        for side in (-1, 1):
            there = self.k + side * (self.q[some] @ turn)[:, None]
            pixels = np.moveaxis(there * self.unit + self.middle, -1, 0)
            size = ndimage.map_coordinates(self.amplitude, pixels, np.float32, order=1)[:, None]
            terms = (here - _aberrations(there))[: coefficients.shape[1]].swapaxes(0, 1)
            phase = side * coefficients.astype(np.float32) @ terms
            copies.append(size * np.cos(phase) + 1j * (size * np.sin(phase)))
        # Phase and absorption mix the two copies in any proportion, so project on both.
        a, b = (np.vecdot(copy, beats[:, None]) for copy in copies)
        first, second = (np.vecdot(copy, copy).real + 1 for copy in copies)
        mixed = np.vecdot(*copies)
        shares = second * abs(a) ** 2 + first * abs(b) ** 2 - 2 * np.real(a.conj() * mixed * b)
        shares /= first * second - abs(mixed) ** 2
        noise = self.noise[some].sum() * len(self.k)
        return shares.sum(axis=0) / max(np.vdot(beats, beats).real - noise, noise / 2)

    def _refined(
        self, turn: HostArray, lens: HostArray, some: HostArray, *, turns: bool
    ) -> tuple[HostArray, HostArray, float]:
        """The turn and the aberrations that explain most of `some` beats, and that share."""
        lever, small = turns / (abs(lens[0]) + np.pi), 1e-2  # a turn matters as the defocus does
        steps = np.eye(len(lens) + 1)[:, 1:]

        def loss(x: HostArray) -> tuple[float, HostArray]:
            shares = self._explained(some, turn @ rotation(x[0] * lever), x[1:] + small * steps)
            turned = self._explained(some, turn @ rotation((x[0] + small) * lever), x[None, 1:])
            return -float(shares[0]), (shares[0] - np.r_[turned, shares[1:]].astype(float)) / small

        x, least, _ = optimize.fmin_l_bfgs_b(
            loss, np.r_[0, lens], maxfun=MOST_EVALUATIONS, factr=1e11
        )
        return turn @ rotation(x[0] * lever), x[1:], -least

    def fit(self, *, turns: bool) -> Pupil:
        """At the best turn and mirror, or else at the positions as they are."""
        return self._fit(_turns(IDENTITY) + _turns(MIRROR) if turns else [IDENTITY])

    def fit_each_mirror(self) -> list[Pupil]:
        """At the best turn without a mirror, and at the best with one. The better comes first."""
        pupils = [self._fit(_turns(mirror)) for mirror in (IDENTITY, MIRROR)]
        return sorted(pupils, key=lambda pupil: -pupil.explained)

    def _fit(self, maps: list[HostArray]) -> Pupil:
        turns, count = len(maps) > 1, N_FITTED
        turn, defocus, ranked = self._by_parallax(maps)
        defocused, strongest = np.eye(len(_aberrations(self.k)))[0], np.arange(len(self.q))
        fits = [(*self._refined(turn, defocus * defocused, ranked[:count], turns=turns), ranked)]
        # In focus there is no parallax, and its turn is one of chance.
        other = self._by_deflection(maps)
        if abs(np.vdot(other, turn)) < 2 - SNAP:
            fits.append(
                (*self._refined(other, 0 * defocused, strongest[:count], turns=True), strongest)
            )
        both = np.union1d(ranked[:count], strongest[:count])
        turn, lens, share, ranked = max(fits, key=lambda x: self._explained(both, x[0], x[1][None]))
        if not is_near(abs(turn), IDENTITY, SNAP):
            # Weaker beats say little of a lens, but steady its turn.
            turn, lens, _ = self._refined(turn, lens, ranked[: 3 * count], turns=True)
        k = (np.moveaxis(np.indices(self.amplitude.shape), 0, -1) - self.middle) / self.unit
        wave = self.amplitude * np.exp(1j * np.tensordot(lens, _aberrations(k), 1))
        wave *= np.linalg.norm(k, axis=-1) < 1.5
        probe = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(wave))).astype(np.complex64)
        linear = in_pixels(turn, self.pitch)
        if (round(np.trace(linear), 1), linear.sum()) < (0, 0):
            linear, probe = -linear, other_defocus(probe)
        return Pupil(share, snapped(linear, self.pitch), probe)


def _turns(mirror: HostArray) -> list[HostArray]:
    return [mirror @ rotation(np.pi * index / N_TURNS) for index in range(N_TURNS)]


def _frequencies(places: HostArray) -> HostArray:
    """Half a plane of those that the scan tells apart, and their first aliases."""
    spacing = 1 / max(np.ptp(places, axis=0).max(), 1e-9)
    count = math.ceil(min(1.5, 1 / (typical_step(places) or 1), MOST_ORDERS * spacing) / spacing)
    orders = np.indices((count + 1, 2 * count + 1)).reshape(2, -1).T - [0, count]
    radii = np.linalg.norm(orders, axis=1)
    return spacing * orders[(radii > 0) & (radii <= count)]
