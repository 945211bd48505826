import numpy as np
from cupy.cuda import card


def empty_pinned(shape, dtype=float):
    memory = np.empty(shape, dtype)
    card.pinned[id(memory)] = memory
    return memory
