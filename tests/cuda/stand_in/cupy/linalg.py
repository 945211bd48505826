import numpy as _np

from .core import operation as _operation

eigh, lstsq, norm = map(_operation, (_np.linalg.eigh, _np.linalg.lstsq, _np.linalg.norm))
