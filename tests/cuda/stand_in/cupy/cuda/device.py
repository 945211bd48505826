import threading
import weakref

_thread = threading.local()  # each thread starts on GPU 0


class Card:
    """What the imaginary GPUs have between them. Tests change it."""

    count, size, used = 2, 2**31, 0
    backwards = False  # the order in which blocks and threads run

    def __init__(self):
        self.pinned = weakref.WeakValueDictionary()

    def free(self, n_bytes):
        self.used -= n_bytes


card = Card()


class Device:
    def __init__(self, device=None):
        self.id = getattr(_thread, "id", 0) if device is None else getattr(device, "id", device)
        self._before = []

    def __enter__(self):
        if not 0 <= self.id < card.count:
            raise RuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
        self._before.append(Device().id)
        _thread.id = self.id
        return self

    def __exit__(self, *_):
        _thread.id = self._before.pop()

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __hash__(self):
        return self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def synchronize(self):
        pass

    @property
    def mem_info(self):
        return card.size - card.used, card.size
