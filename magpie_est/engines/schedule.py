"""Which windows can be updated at the same time."""

import numpy as np

from ..arrays import HostArray, Shape
from .kernels.jit import entry, kernel

LOOKAHEAD = 16  # rounds' worth of waiting frames that a lane may choose from


@kernel
def _overlap(corners: HostArray, a: int, b: int, height: int, width: int) -> bool:
    return (
        abs(corners[a, 0] - corners[b, 0]) < height and abs(corners[a, 1] - corners[b, 1]) < width
    )


@entry
def _number_waves(
    corners: HostArray, window: Shape, latest: HostArray, earlier: HostArray, wave: HostArray
) -> None:
    # Cells are the size of a window, so only the 3 x 3 around a corner can hold an overlap.
    # `latest` heads each cell's linked list of frames and `earlier` continues it.
    height, width = window
    for k in range(len(corners)):
        row, column = corners[k, 0] // height + 1, corners[k, 1] // width + 1
        for i in range(row - 1, row + 2):
            for j in range(column - 1, column + 2):
                other = latest[i, j]
                while other >= 0:
                    if wave[other] >= wave[k] and _overlap(corners, k, other, height, width):
                        wave[k] = wave[other] + 1
                    other = earlier[other]
        earlier[k], latest[row, column] = latest[row, column], k


def _split_by(labels: HostArray, order: HostArray) -> list[HostArray]:
    return np.split(order[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1])


def waves(corners: HostArray, order: HostArray, window: Shape) -> list[HostArray]:
    """Cut `order` into sets of disjoint windows, keeping the order of any two that overlap.

    Disjoint updates commute, so running the waves in turn gives the sequential result.
    """
    ordered = corners[order] - corners[order].min(axis=0)
    latest = np.full(ordered.max(axis=0) // window + 3, -1, np.int64)
    earlier, wave = np.zeros((2, len(order)), np.int64)
    _number_waves(ordered, window, latest, earlier, wave)
    return _split_by(wave, order)


@entry
def _fill_round(
    corners: HostArray, window: Shape, waiting: HostArray, table: HostArray, taken: HostArray
) -> None:
    # Lanes take turns; each takes the first waiting frame that is clear of the other lanes.
    n_lanes, length = table.shape
    for turn in range(length):
        for lane in range(n_lanes):
            for i in range(len(waiting)):
                clear = not taken[i]
                for other in range(n_lanes):
                    for t in range(turn + 1 if clear and other != lane else 0):
                        k = table[other, t]
                        if k >= 0 and _overlap(corners, waiting[i], k, window[0], window[1]):
                            clear = False
                            break
                if clear:
                    table[lane, turn], taken[i] = waiting[i], True
                    break


def rounds(
    corners: HostArray, order: HostArray, window: Shape, n_lanes: int, length: int
) -> list[list[HostArray]]:
    """Deal `order` into rounds of lanes, where no window overlaps one in another lane.

    Unlike `waves` this reorders overlapping frames, which keeps threads busy on dense scans.
    """
    result, waiting, ahead = [], order.copy(), LOOKAHEAD * n_lanes * length
    while len(waiting):
        table = np.full((n_lanes, length), -1, np.int64)
        taken = np.zeros(min(ahead, len(waiting)), bool)
        _fill_round(corners, window, waiting[:ahead], table, taken)
        result.append([lane[lane >= 0] for lane in table if lane[0] >= 0])
        waiting[taken.sum() : ahead] = waiting[:ahead][~taken]
        waiting = waiting[taken.sum() :]
    return result


def powers_of_two(order: HostArray, largest: int, any_up_to: int = 1) -> list[HostArray]:
    """`order` in pieces of few different sizes, since a device plans or compiles for each."""
    pieces = []
    while len(order):
        size = min(len(order), largest)
        size = size if size <= any_up_to else 1 << size.bit_length() - 1
        pieces.append(order[:size])
        order = order[size:]
    return pieces


def chunks(order: HostArray, size: int) -> list[HostArray]:
    """`order` in pieces of at most `size`."""
    return [order[start : start + size] for start in range(0, len(order), size)]
