"""Small maps and panels, and the Fay-Herriot model in dense algebra."""

import numpy as np
import pandas as pd


def lattice(side):
    """The pairs of a square grid of areas, and its row-standardised matrix."""
    at = np.arange(side**2).reshape(side, side)
    pairs = np.vstack([np.c_[a[:-1].ravel(), a[1:].ravel()] for a in (at, at.T)])
    w = np.zeros((side**2, side**2))
    w[pairs[:, 0], pairs[:, 1]] = w[pairs[:, 1], pairs[:, 0]] = 1
    return pd.DataFrame(pairs, columns=["area", "neighbour"]), w / w.sum(axis=1, keepdims=True)


def sar_covariance(w, variance, rho):
    root = np.linalg.inv(np.eye(len(w)) - rho * w)
    return variance * root @ root.T


def sar_areas(side, rng, rho=0.6, sd=1.0):
    """Areas with their true means `mean`. Every seventh has no direct estimate."""
    w, m = lattice(side)[1], side**2
    area, x = np.arange(m), np.cos(np.arange(m) ** 2)
    mean = 5 + x + np.linalg.solve(np.eye(m) - rho * w, sd * rng.normal(size=m))
    v = np.where(area % 7 == 3, np.nan, 0.3 + 0.2 * (area % 5))
    columns = {"x": x, "mean": mean, "y": mean + np.sqrt(v) * rng.normal(size=m), "v": v}
    return pd.DataFrame({"area": area, "region": area * 4 // m, "N": 100 + area**2, **columns})


def panel(side, times, rng):
    """A map's effects, a common walk, and an autoregression in each area."""
    areas = sar_areas(side, rng)
    own = rng.normal(0, 0.7, (times, len(areas)))
    for t in range(1, times):
        own[t] = 0.5 * own[t - 1] + np.sqrt(0.75) * own[t]
    own += rng.normal(0, 0.5, (times, 1)).cumsum(axis=0)
    frame = pd.concat(
        [areas.assign(year=2000 + t, mean=areas["mean"] + own[t]) for t in range(times)]
    )
    frame = frame.reset_index(drop=True)
    return frame.assign(y=frame["mean"] + np.sqrt(frame["v"]) * rng.normal(size=len(frame)))


class Dense:
    """The predictor of ``x @ coef + u``, for u with the covariance ``g(parameters)``."""

    def __init__(self, frame, g, parameters):
        self.g, self.parameters, self.seen = g, np.array(parameters), frame["y"].notna().to_numpy()
        self.x = np.c_[np.ones(len(frame)), frame["x"]]
        self.y, self.noise = frame["y"].dropna().to_numpy(), np.diag(frame["v"][self.seen])
        seen, x = self.seen, self.x[self.seen]
        self.v = g(parameters)[seen][:, seen] + self.noise
        self.inverse = np.linalg.inv(self.v)
        self.q = np.linalg.inv(x.T @ self.inverse @ x)
        self.p = self.inverse - self.inverse @ x @ self.q @ x.T @ self.inverse
        self.coef = self.q @ x.T @ self.inverse @ self.y
        self.gain = g(parameters)[:, seen] @ self.inverse
        self.eblup = self.x @ self.coef + self.gain @ (self.y - x @ self.coef)
        self.g1 = g(parameters) - self.gain @ g(parameters)[seen]
        self.g2 = (self.x - self.gain @ x) @ self.q @ (self.x - self.gain @ x).T

    def mse(self, method):
        """The matrix g1 + g2 + 2 g3 - g4 of Singh, Shukla and Kundu (2005), less ML's bias."""
        g, at, seen, h = self.g, self.parameters, self.seen, 1e-4
        moves = h * np.eye(len(at))
        first = [(g(at + a) - g(at - a)) / (2 * h) for a in moves]
        pulled = [self.p @ each[seen][:, seen] for each in first]
        cov = np.linalg.inv([[np.trace(a @ b) / 2 for a in pulled] for b in pulled])
        rest = np.eye(len(seen))
        rest[:, seen] -= self.gain
        middle = 0
        for (i, j), c in np.ndenumerate(cov):
            a, b = moves[i], moves[j]
            second = (g(at + a + b) - g(at + a - b) - g(at - a + b) + g(at - a - b)) / (4 * h * h)
            middle += c * (2 * first[i][:, seen] @ self.inverse @ first[j][seen] - second / 2)
        if method == "ml":
            lost = [np.trace((self.p - self.inverse) @ each[seen][:, seen]) for each in first]
            middle -= np.tensordot(cov @ lost / 2, first, 1)
        return self.g1 + self.g2 + rest @ middle @ rest.T
