"""A fit on a GPU or another array library, beside the compiled engine on one thread.

python examples/benchmarks/device.py cupy
"""

import importlib
import sys
from functools import partial

import numpy as np
from problems import interleaved, raster, ratio, table
from scaling import epoch

from magpie_est import Scan

library = importlib.import_module(sys.argv[1] if len(sys.argv) > 1 else "cupy")
host = raster(32)
moved = Scan(library.asarray(host.frames), host.positions, probe=library.asarray(host.probe))
# An epoch ends by copying its metrics to the host, so its time includes the device's work.
trials = {f"batch_size={n}": partial(epoch, moved, 3, batch_size=n) for n in (None, 16, 128)}
times = interleaved({"compiled": partial(epoch, host, 3), **trials}, 3)
rows = [
    f"{n} | {1e6 * np.median(t) / len(host):.0f} | {ratio(times['compiled'], t):.2f}"
    for n, t in times.items()
]
print("\n".join(table(f"{library.__name__} | us per frame | Speed-up", rows)))
