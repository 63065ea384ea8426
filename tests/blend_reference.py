"""The two blends from their definitions, with n x n matrices. Shares no code with the package."""

from itertools import combinations_with_replacement

import numpy as np
from reference import Reference, dummies


class BlendReference(Reference):
    """The blend, step by step as docs/method.md defines it."""

    used = slice(None)  # the parameters and equations that are kept

    def __init__(self, **given):
        super().__init__(**given)
        self.lay_out_structure()
        self.stretch = self.own_weights()

        omega = self.members.T @ self.equation_weights()
        self.W = omega[:, None] * self.D / omega.mean()
        self.psi = np.einsum("iab,jab->ij", self.W, self.M @ self.D @ self.M, optimize=True)
        self.size = np.abs(np.einsum("iab,iab->i", self.W, self.D)).max()
        self.observed = self.W @ self.e @ self.e
        self.fit_structure()
        self.fitted = self.fit_reference()

    def lay_out_structure(self):
        """D₀, and a D for each entry of Λ."""
        waves = dummies(np.zeros(self.n) if self.time is None else self.time)
        self.n_waves = waves.shape[1]
        seen = self.members @ waves > 0
        self.thin = self.n < 2 * seen.sum()
        self.cell_mass = self.members @ self.iota**2 / seen.sum(axis=1)
        loadings = waves * self.iota[:, None]
        # An orthonormal basis of the symmetric matrices, so that lengths are Frobenius norms.
        units = [np.outer(a, b) for a, b in combinations_with_replacement(np.eye(self.n_waves), 2)]
        self.units = np.array([(u + u.T) / np.linalg.norm(u + u.T) for u in units])
        by_wave = [loadings @ unit @ loadings.T * self.same for unit in self.units]
        self.D = np.array([self.noise, *by_wave])
        self.shared = loadings @ loadings.T * self.same

    def own_weights(self):
        """The matrix that takes g to a."""
        hat = np.eye(self.n) - self.M
        return np.eye(self.n) + hat * self.same / 2

    def equation_weights(self):
        return (self.cell_mass + self.cell_mass.mean() / 10) ** -2

    def fit_structure(self):
        self.pi = np.zeros(len(self.D))
        tells_sigma2 = self.rank(self.psi) > self.rank(self.psi[:, 1:])
        used = slice(0 if tells_sigma2 else 1, None)
        self.pi[used] = self.solve(self.psi[:, used], self.observed)
        self.wave_cov = np.tensordot(self.pi[1:], self.units, 1)
        if not self.thin:
            self.floor_waves()

    def floor_waves(self):
        values, axes = np.linalg.eigh(self.wave_cov)
        self.wave_cov = (axes * values.clip(0)) @ axes.T
        self.pi[1:] = np.tensordot(self.units, self.wave_cov, 2)

    def fit_reference(self):
        """σ² and φ, for Λ = φI."""
        both = np.zeros((2, len(self.D)))
        both[0, 0] = 1
        both[1, 1:] = np.trace(self.units, axis1=1, axis2=2)
        pair = both @ self.psi @ both.T
        if self.rank(pair) < 2:
            return np.array([1.0, 0])
        return np.linalg.solve(pair, both @ self.observed).clip(0)

    def rank(self, matrix):
        return np.linalg.matrix_rank(matrix, tol=1e-11 * self.size)

    def solve(self, matrix, rhs):
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        kept = values > 1e-11 * self.size
        return right[kept].T @ (left[:, kept].T @ rhs / values[kept])

    def parts(self, h, g):
        """The own part's matrix, δ, and θ or None."""
        own = np.outer(self.stretch @ h, self.stretch @ g) * self.same
        own = (own + own.T) / 2
        delta = self.D @ h @ g - np.tensordot(self.D, self.M @ own @ self.M, 2)
        psi = self.psi[self.used, self.used]
        theta = np.zeros(len(delta))
        theta[self.used] = self.solve(psi.T, delta[self.used])
        gap = psi.T @ theta[self.used] - delta[self.used]
        exists = np.abs(gap).max() < 1e-7 * np.sqrt((h @ h) * (g @ g))
        return own, delta, theta if exists else None

    def form(self, h, g):
        own, _, theta = self.parts(h, g)
        return None if theta is None else own + np.tensordot(theta, self.W, 1)

    def remainder(self, h, g, own, delta):
        return delta @ self.pi

    def fitted_dof(self, A):
        product = A @ self.M @ (self.fitted[0] * self.noise + self.fitted[1] * self.shared) @ self.M
        return product.trace() ** 2 / (product @ product).trace()

    def results(self, rule="fitted"):
        """The covariance, the degrees of freedom and the borrowed shares."""
        h = self.influence[: self.n_terms]
        cov = np.full((len(h), len(h)), np.nan)
        df, borrowed = np.full((2, len(h)), np.nan)
        for i, j in combinations_with_replacement(range(len(h)), 2):
            own, delta, theta = self.parts(h[i], h[j])
            if theta is None:
                continue
            cov[i, j] = cov[j, i] = self.e @ own @ self.e + self.remainder(h[i], h[j], own, delta)
            if i == j:
                A = self.form(h[i], h[i])
                df[i] = self.fitted_dof(A) if rule == "fitted" else self.dof(A, rule)
                borrowed[i] = delta[0] / (h[i] @ self.noise @ h[i])
        cov[np.isnan(df)] = cov[:, np.isnan(df)] = np.nan
        return cov, df, borrowed


class ScaledReference(BlendReference):
    """The scaled blend, as the changes that docs/method.md lists."""

    def __init__(self, **given):
        self.continuous = [len(np.unique(column)) > 2 for column in given["X"].T]
        super().__init__(**given)

    def own_weights(self):
        """a_c = Z_c(I + ΠH_c/2)l, where ZΠZ' is the hat matrix less that of the dummies."""
        only_dummies = np.delete(self.X, np.flatnonzero(self.continuous), axis=1)
        hat = np.eye(self.n) - self.M - only_dummies @ np.linalg.pinv(only_dummies, rcond=1e-11)
        return np.eye(self.n) + hat * self.same / 2

    def equation_weights(self):
        if self.thin:
            return (self.cell_mass + self.cell_mass.mean()) ** -2
        return super().equation_weights()

    def fit_structure(self):
        psi = self.psi
        share = 1 - psi[0, 1:] @ self.solve(psi[1:, 1:], psi[1:, 0]) / psi[0, 0]
        if abs(share) <= (0.25 if self.thin else 1e-9):
            self.used = slice(1, None)
        self.pi = np.zeros(len(self.D))
        self.pi[self.used] = self.solve(psi[self.used, self.used], self.observed[self.used])
        self.pi[0] = max(self.pi[0], 0)
        self.wave_cov = np.tensordot(self.pi[1:], self.units, 1)
        self.floor_waves()

        sigma = np.tensordot(self.pi, self.D, 1)
        expected = self.members @ (self.M @ sigma @ self.M).diagonal()
        freedom = self.members @ self.M.diagonal()
        shown = (freedom > 1e-6) & (expected > 1e-10 * expected.max())
        own = self.members @ self.e**2 / np.where(shown, expected, np.inf)
        trust = shown * freedom / (freedom + 1)
        mean = trust @ own / trust.sum()
        self.scale = mean + 0.7 * trust * (own - mean)
        self.scaled = (self.members.T @ self.scale)[:, None] * sigma

    def remainder(self, h, g, own, delta):
        return h @ self.scaled @ g - np.vdot(own, self.M @ self.scaled @ self.M)
