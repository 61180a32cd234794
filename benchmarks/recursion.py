"""The yardstick: the paper's recursion as one would first write it, in NumPy, for one scene."""

import numpy as np

POINTS, MOVING, ITERATIONS, PRIOR = 150, 20, 200, 1e-4


def recursion(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Phase steps [3, points] (transmit, receive, pulse) and precisions, at a known noise variance of 1."""
    snapshots, receivers, pulses = y.shape
    data = y.reshape(snapshots, -1).T
    rng = np.random.default_rng(0)
    steps = rng.permuted(np.linspace([-np.pi, -np.pi, -1.5], [0, 0, 1.5], POINTS).T, axis=1)
    precision = np.ones(POINTS)
    indices = [np.arange(n)[:, None] for n in (len(x), receivers, pulses)]

    def columns(slope: int | None = None) -> np.ndarray:
        legs = [np.exp(1j * index * step) for index, step in zip(indices, steps, strict=True)]
        if slope is not None:
            legs[slope] = 1j * indices[slope] * legs[slope]
        return (legs[1][:, None] * (x.T @ legs[0] * legs[2])).reshape(-1, POINTS)

    for _ in range(ITERATIONS):
        atoms = columns()
        covariance = np.linalg.inv(atoms.T.conj() @ atoms + np.diag(precision))
        mean = covariance @ (atoms.T.conj() @ data)
        moment = mean @ mean.T.conj() + snapshots * covariance
        precision = (PRIOR + snapshots) / (PRIOR + moment.diagonal().real)
        strong = precision.argsort()[:MOVING]
        for block in range(3):
            slopes, atoms = columns(block)[:, strong].T.conj(), columns() if block else atoms
            gradient = (slopes @ data * mean[strong].conj()).sum(1) - (slopes @ atoms * moment.T[strong]).sum(
                1
            )
            curvature = slopes @ slopes.T.conj() * moment[strong][:, strong].T
            steps[block, strong] += np.linalg.pinv(curvature.real) @ gradient.real
    return steps, precision
