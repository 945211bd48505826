"""What each call of `ForwardModel` costs, in plain epochs of MAGPIE on the paper's problem."""

import time
from collections.abc import Callable
from functools import partial

from problems import interleaved, paper_problem, ratio, table

from magpie_est import MAGPIE, ForwardModel

REPEATS = 50


def processor_time(call: Callable[[], object], repeats: int = REPEATS) -> float:
    start = time.process_time()
    for _ in range(repeats):
        call()
    return time.process_time() - start


def costs() -> list[str]:
    scan, _, inputs = paper_problem()
    model = MAGPIE(max_iter=REPEATS, tol=0, coarse_correction="paper")
    forward, image = ForwardModel(scan), model.fit(scan).reconstruction_
    calls = {name: partial(getattr(forward, name), image) for name in ("loss", "gradient")}
    trials = {name: partial(processor_time, call) for name, call in calls.items()}
    times = interleaved(trials | {"epochs": partial(processor_time, lambda: model.fit(scan), 1)}, 5)
    rows = [f"`{name}` | {ratio(times[name], times['epochs']):.2f}" for name in calls]
    return table(f"Call | Its time over a plain epoch's, with {inputs} inputs", rows)


if __name__ == "__main__":
    print(*costs(), sep="\n")
