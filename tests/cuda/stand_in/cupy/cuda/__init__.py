from .device import Device, card  # noqa: F401


class OutOfMemoryError(MemoryError):
    pass


class runtime:
    @staticmethod
    def getDeviceCount():
        if not card.count:
            raise RuntimeError("cudaErrorInsufficientDriver: CUDA driver version is insufficient")
        return card.count

    @staticmethod
    def getDeviceProperties(_):
        return {"name": b"Stand-in", "major": 8, "minor": 0, "totalGlobalMem": card.size}

    driverGetVersion = runtimeGetVersion = staticmethod(lambda: 12000)
