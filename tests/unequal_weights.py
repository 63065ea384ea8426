"""Designs with very unequal weights, and the blends for them without cancellation.

The reference works in an orthonormal basis N of the residuals, where M = NN' subtracts nothing. It
takes what is null from the same design without weights, as that does not depend on them.
"""

import numpy as np
from blend_reference import BlendReference, ScaledReference
from designs import cells
from scipy.linalg import qr


def heavy_unit(ratio, seed=0, n_heavy=1):
    frame = cells(14, 5, seed=seed)
    frame["y"] += np.random.default_rng(seed).normal(size=14)[frame.g]
    is_heavy = (frame.g - seed) % 14 < n_heavy
    return frame.assign(w=np.where(is_heavy, ratio, 1) * (1 + frame.g % 3))


def two_eras(ratio, seed=0):
    """One light unit alone is seen in both halves of the waves."""
    frame = cells(21, 6, seed=seed)
    frame = frame[((frame.t < 3) == (frame.g % 2 == 0)) | (frame.g == 20)]
    law = 1.0 * ((frame.g < 2) & (frame.t % 3 == 2))
    return frame.assign(law=law, w=np.where(frame.g == 20, 1 / ratio, 1) * (1 + frame.g % 3))


def spread(ratio, seed=0):
    frame = cells(14, 5, seed=seed).sample(frac=0.9, random_state=seed)
    return frame.assign(w=ratio ** np.random.default_rng(seed).random(14)[frame.g])


def light_wave(ratio, seed=0):
    frame = cells(14, 5, seed=seed)
    return frame.assign(w=np.where(frame.t == seed % 5, 1 / ratio, 1) * (1 + frame.g % 3))


FRAMES = {
    "heavy unit": heavy_unit,
    "two heavy units": lambda ratio, seed=0: heavy_unit(ratio, seed, 2),
    "two eras": two_eras,
    "spread": spread,
    "light wave": light_wave,
    "heavy wave": lambda ratio, seed=0: light_wave(1 / ratio, seed),
}


def arguments(frame, effects=("g", "t"), time=True):
    data = {"X": frame[["law", "x"]].to_numpy(), "y": frame.y.to_numpy()}
    data |= {"groups": frame.g.to_numpy(), "sample_weight": frame.w.to_numpy()}
    data |= {"absorb": frame[list(effects)].to_numpy()} if effects else {}
    return data | ({"time": frame.t.to_numpy()} if time else {})


def precise_blend(data, scaled):
    """The slopes' standard errors and degrees of freedom."""
    kind = ScaledReference if scaled else BlendReference
    plain = kind(**data | {"sample_weight": None})
    with np.errstate(invalid="ignore"):  # its own sums cancel, and only its design is used
        r = kind(**data)
    order = np.argsort(-r.iota)
    rank = np.linalg.matrix_rank(plain.X)
    independent = qr(plain.X, pivoting=True)[2][:rank]

    def basis(columns):
        Q, R, pivots = qr(r.X[order][:, columns], pivoting=True)
        return Q[np.argsort(order)], R[: len(columns)], columns[pivots]

    Q, R, columns = basis(independent)
    N = Q[:, rank:]
    influence = np.linalg.solve(R, Q[:, :rank].T)[np.argsort(columns)]
    e = N.T @ (r.iota * data["y"])
    waves = np.unique(data.get("time", np.zeros(r.n)), return_inverse=True)[1]
    B = r.members[:, :, None] * (waves[:, None] == np.arange(r.n_waves)) * r.iota[:, None]
    K = N.T @ B  # (C, residuals, T)
    noise = np.array([(N.T * member) @ N for member in r.members])
    parts = np.concatenate([noise[:, None], np.einsum("crs,jst,cut->cjru", K, r.units, K)], 1)
    omega = r.equation_weights()
    D = parts.sum(axis=0)
    W = np.tensordot(omega / omega.mean(), parts, 1)

    # What the design hides of Λ, and a basis of the rest in which Ψ is well scaled.
    shown = (plain.M @ plain.D[1:] @ plain.M).reshape(len(r.units), -1)
    values, axes = np.linalg.eigh(shown @ shown.T)
    null = axes[:, values <= 1e-9 * values.max()]
    count = len(r.units) - null.shape[1]
    kept = 1 + qr(shown.T, pivoting=True)[2][:count]

    def solve(used, rhs, transposed=False):
        psi = np.einsum("iab,jab->ij", W[used], D[used])
        scale = psi.diagonal() ** -0.5
        psi = psi * scale * scale[:, None]
        return scale * np.linalg.solve(psi.T if transposed else psi, scale * rhs)

    corner = np.vdot(W[0], D[0])
    share = 1 - np.tensordot(D[kept], W[0]) @ solve(kept, np.tensordot(W[kept], D[0])) / corner
    used = np.append(0, kept) if abs(share) > (0.25 if scaled and r.thin else 1e-9) else kept
    pi = np.zeros(len(D))
    pi[used] = solve(used, W[used] @ e @ e)
    pi[1:] -= null @ (null.T @ pi[1:])
    if scaled or not r.thin:
        values, axes = np.linalg.eigh(np.tensordot(pi[1:], r.units, 1))
        pi[1:] = np.tensordot(r.units, (axes * values.clip(0)) @ axes.T, 2)
    scales = np.ones(len(B))
    if scaled:
        pi[0] = max(pi[0], 0)
        expected = np.tensordot(noise, np.tensordot(pi, D, 1))
        freedom = np.einsum("crr->c", noise)
        shows = (freedom > 1e-6) & (expected > 1e-12 * expected.max())
        own = noise @ e @ e / np.where(shows, expected, np.inf)
        trust = shows * freedom / (freedom + 1)
        mean = trust @ own / trust.sum()
        scales = mean + 0.7 * trust * (own - mean)
    sigma = np.einsum("c,j,cjab->ab", scales, pi, parts)

    both = np.zeros((2, len(D)))
    both[0, 0] = 1
    both[1, 1:] = np.trace(r.units, axis1=1, axis2=2)
    pair = np.einsum("iab,jab->ij", np.tensordot(both, W, 1), np.tensordot(both, D, 1))
    fitted = np.array([1.0, 0])
    if abs(np.linalg.det(pair)) > 1e-9 * pair[0, 0] * pair[1, 1] > 1e-20 * corner**2:
        fitted = np.linalg.solve(pair, both @ (W @ e @ e)).clip(0)
    reference = np.tensordot(fitted @ both, D, 1)

    hat = Q[:, :rank] @ Q[:, :rank].T
    if scaled:
        two_valued = np.array([j for j in independent if j >= 2 or not r.continuous[j]])
        others = basis(two_valued)[0][:, : len(two_valued)]
        hat = hat - others @ others.T
    found = []
    for g in influence[:2]:
        a = (r.members * (g + (hat * r.same) @ g / 2)) @ N
        by_wave = g @ B
        wanted = np.c_[r.members @ g**2, np.einsum("cs,jst,ct->cj", by_wave, r.units, by_wave)]
        variance = ((a @ e) ** 2).sum() + scales @ wanted @ pi - np.vdot(a.T @ a, sigma)
        delta = wanted.sum(axis=0) - np.tensordot(D, a.T @ a)
        form = a.T @ a + np.tensordot(solve(used, delta[used], transposed=True), W[used], 1)
        product = form @ reference
        stderr = variance**0.5 if variance > 0 else np.nan
        found.append([stderr, product.trace() ** 2 / np.vdot(product, product.T)])
    return np.array(found).T
