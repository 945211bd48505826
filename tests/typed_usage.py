"""A user's program, which mypy checks and nothing runs.

Each ignored error is one that mypy must find: it reports an ignore that was not needed.
"""

# mypy: warn-unused-ignores

from typing import assert_type

import magpie_est
from magpie_est import MAGPIE, ForwardModel, LBFGSRetriever, Report, Scan, load_result, reconstruct


def right(scan: Scan) -> None:
    model = MAGPIE(alpha="auto", engine="array").set_params(levels=3).fit(scan)
    assert_type(model, MAGPIE)
    assert_type(model.n_iter_ + model.n_levels_, int)
    assert_type(ForwardModel(scan).loss(model.reconstruction_), float)
    assert_type(reconstruct("scan.cxi", crop=64, effort="quick", max_iter=5).report_, Report)
    assert_type(magpie_est.metrics.residual(load_result("result.h5"), scan), float)


def wrong(scan: Scan) -> None:
    print(MAGPIE().no_such_attribute)  # type: ignore[attr-defined]
    print(load_result("result.h5").reconstruction)  # type: ignore[attr-defined]
    print(LBFGSRetriever().gains_)  # type: ignore[attr-defined]
    print(magpie_est.priors.TotalVariation().wieght)  # type: ignore[attr-defined]
    print(magpie_est.no_such_name)  # type: ignore[attr-defined]
    MAGPIE(noise_model="gaussian")  # type: ignore[arg-type]
    MAGPIE(n_iter_=3)  # type: ignore[call-arg]
    reconstruct(scan, max_iter="many")  # type: ignore[arg-type]
    reconstruct(scan, max_itr=5)  # type: ignore[arg-type]
    magpie_est.plotting.plot_summary(scan)  # type: ignore[arg-type]
