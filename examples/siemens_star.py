"""Reconstruct a measured Siemens star. docs/benchmarks.md says where the file is published.

python examples/siemens_star.py [siemens-star-small.npz]
"""

import os
import sys
from pathlib import Path

from magpie_est import MAGPIE, load_scan
from magpie_est.plotting import plot_summary

folder = Path(os.environ.get("MAGPIE_DATA", "../shared/data"))
path = Path(sys.argv[1]) if len(sys.argv) > 1 else folder / "siemens_star/siemens-star-small.npz"
if not path.is_file():
    sys.exit(f"Skipped: {path} is missing. Pass the file, or set MAGPIE_DATA.")

scan = load_scan(path)
model = MAGPIE(alpha=1, refine_probe=True, max_iter=20, tol=0, random_state=0, verbose=1).fit(scan)
print(f"relative misfit {-model.score(scan):.4f}")

Path("output").mkdir(exist_ok=True)
plot_summary(model, title="Siemens star").savefig("output/siemens_star.png")
print("Wrote output/siemens_star.png")
