import scipy.fft as _fft

from .core import operation as _operation
from .core import tally as _tally


def _transform(name):
    def apply(x, s=None, axes=None, norm=None):
        # CuPy scales in a launch of its own.
        _tally["launches"] += (norm or "backward") != ("backward" if name == "fftn" else "forward")
        return _operation(getattr(_fft, name))(x, s=s, axes=axes, norm=norm)

    return apply


fftn, ifftn = _transform("fftn"), _transform("ifftn")
fftshift, ifftshift = _operation(_fft.fftshift), _operation(_fft.ifftshift)
