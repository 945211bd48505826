"""The compiled engine's Numba code. `frames.py` lists the stages of a frame's step."""
