"""The engines of `BlindMAGPIE`, whose sweeps change the window and the probe together.

From the same window z, probe Q and revised wave R, a frame proposes a window by the V-cycle and a
probe by rPIE. Each then becomes the geometric mean of its old and proposed values. A pass that
only measures is the parent engine's.
"""
