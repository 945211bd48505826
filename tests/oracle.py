"""The paper's algorithms, line by line in NumPy. Shares no code with the package."""

import numpy as np


def restrict(x):
    return x.reshape(x.shape[0] // 2, 2, x.shape[1] // 2, 2).mean(axis=(1, 3))


def prolong(x):
    return np.kron(x, np.ones((2, 2)))


def revised_exit_wave(z, Q, d):
    return np.fft.ifft2(np.sqrt(d) * np.exp(1j * np.angle(np.fft.fft2(Q * z))))


def proximal_step(z, Q, R, u):
    return z + Q.conj() / (u + abs(Q) ** 2) * (R - Q * z)


def magps(z, Q, R, u, levels):
    if levels == 0:
        return proximal_step(z, Q, R, u)
    Q_H = restrict(Q)
    W_z = abs(Q) ** 2 / prolong(restrict(abs(Q) ** 2))
    W_R = prolong(Q_H) * W_z / Q
    W_u = abs(Q_H) ** 2 / restrict(abs(Q) ** 2)
    z_H = restrict(W_z * z)
    e_H = magps(z_H, Q_H, restrict(W_R * R), W_u * restrict(u), levels - 1) - z_H
    return proximal_step(z + prolong(e_H), Q, R, u)


def windows(positions, shape):
    return [np.s_[int(r) : int(r) + shape[0], int(c) : int(c) + shape[1]] for r, c in positions]


def residual_gradient_criterion(z, Q, frames, positions):
    value, gradient, norms = 0.0, np.zeros_like(z), []
    for window, d in zip(windows(positions, Q.shape), frames, strict=True):
        error = Q * z[window] - revised_exit_wave(z[window], Q, d)
        value += 0.5 * np.sum(abs(error) ** 2)
        gradient[window] += Q.conj() * error
        norms.append(np.linalg.norm(Q.conj() * error))
    return value, gradient, np.sum(norms) / (len(frames) * np.sqrt(Q.size))


def geometric_mean(a, b):
    half_turn = np.angle(b / a) / 2
    return np.sqrt(abs(a) * abs(b)) * np.exp(1j * (np.angle(a) + half_turn))


def blind_step(z, Q, R, alpha, probe_alpha, levels):
    """The window and the probe after one frame of the sequel's algorithm."""
    proposed_z = magps(z, Q, R, alpha * (abs(Q).max() ** 2 - abs(Q) ** 2), levels)
    proposed_Q = proximal_step(Q, z, R, probe_alpha * (abs(z).max() ** 2 - abs(z) ** 2))
    return geometric_mean(z, proposed_z), geometric_mean(Q, proposed_Q)
