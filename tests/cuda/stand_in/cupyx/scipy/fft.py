import cupy
import numpy as np


def _transform(function):
    def apply(x, s=None, axes=(-2, -1), norm=None, overwrite_x=False):
        result = function(x, s, axes, norm)
        if overwrite_x:
            x._values[...] = np.nan  # all that is promised is that it may be destroyed
        return result

    return apply


fft2, ifft2 = _transform(cupy.fft.fftn), _transform(cupy.fft.ifftn)
