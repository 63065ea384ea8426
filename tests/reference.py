"""The estimators from their definitions, with n x n matrices. Shares no code with the package.

Every variance estimate is e'Ae. The unbiased ones follow the paper's equation (hat-v-1):
vec A = D (D'(M ⊗ M)D)⁻ D'(h ⊗ h), where h = X(X'X)⁻¹a and D has the columns vec D_j.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import pinvh


def dummies(labels):
    return (np.asarray(labels)[:, None] == np.unique(labels)).astype(float)


def is_nested(inner, outer):
    return ((dummies(inner).T @ dummies(outer) > 0).sum(axis=1) == 1).all()


class Reference:
    """`absorb` may have a column for each factor. Without `groups`, each row is a cluster."""

    def __init__(
        self, X, y, groups=None, sample_weight=None, time=None, absorb=None, intercept=True,
        weight_type="precision",
    ):  # fmt: skip
        self.iota = np.ones(len(y)) if sample_weight is None else np.sqrt(sample_weight)
        self.n = len(y)
        self.time = time
        self.absorbs = absorb is not None
        groups = np.arange(self.n) if groups is None else groups
        factors = list(np.reshape(absorb, (self.n, -1)).T) if self.absorbs else []
        self.n_terms = X.shape[1] + (intercept and not self.absorbs)
        extra = (
            np.hstack([*map(dummies, factors)]) if factors else np.ones((self.n, int(intercept)))
        )
        self.X = np.hstack([X, extra]) * self.iota[:, None]
        self.influence = np.linalg.pinv(self.X, rcond=1e-11)
        self.coef = self.influence @ (y * self.iota)
        self.M = np.eye(self.n) - self.X @ self.influence
        self.e = self.M @ (y * self.iota)
        self.members = dummies(groups).T
        self.B = self.members.T * self.iota[:, None]
        self.same = self.members.T @ self.members
        self.noise = np.diag(self.iota**2) if weight_type == "sampling" else np.eye(self.n)
        nested = [factor for factor in factors if is_nested(factor, groups)]
        levels = [len(set(f)) - 1 for f in factors if not is_nested(f, groups)]
        self.counted = self.n_terms + self.absorbs + sum(levels)
        # The plug-in versions neglect the regressors, but not the effects within clusters.
        effects = np.hstack([np.zeros((self.n, 1)), *map(dummies, nested)]) * self.iota[:, None]
        self.J = np.eye(self.n) - effects @ np.linalg.pinv(effects)

    def components(self, cov_type):
        if cov_type in ("uv1", "plugin1"):
            return [self.noise, self.B @ self.B.T]
        if cov_type in ("uv2", "plugin2"):
            return [np.diag(m) for m in self.members] + [np.outer(b, b) for b in self.B.T]
        if cov_type == "uv3":
            rows = np.eye(self.n)
            pairs = [(rows[i], rows[j]) for i, j in zip(*np.triu(self.same).nonzero(), strict=True)]
        else:
            pairs = combinations_with_replacement(dummies(self.time).T, 2)
        return [(np.outer(a, b) + np.outer(b, a)) * self.same for a, b in pairs]

    def linear_forms(self, components, plain=False):
        """A function from h and g to A, or to None where no unbiased estimate exists."""
        D = np.array([part / np.linalg.norm(part) for part in components])
        M = self.J if plain else self.M
        flat = D.reshape(len(D), -1)
        system = flat @ (M @ D @ M).reshape(flat.shape).T
        inverse = pinvh(system, atol=1e-11, rtol=0)

        def form(h, g):
            rhs = flat @ np.outer(h, g).ravel()
            weights = inverse @ rhs
            if np.abs(system @ weights - rhs).max() > 1e-7 * np.sqrt((h @ h) * (g @ g)):
                return None
            return np.tensordot(weights, D, 1)

        return form

    def sandwich_forms(self, cov_type):
        power = {"cr0": 0, "cr1": 0, "cr2": 0.5, "cr3": 1}[cov_type]
        values, vectors = np.linalg.eigh(self.M * self.same)
        live = values > 1e-9
        stretch = (vectors[:, live] * values[live] ** -power) @ vectors[:, live].T
        if cov_type == "cr2":  # in the rows whose errors are alike
            root = np.sqrt(self.noise.diagonal())
            own, axes = np.linalg.eigh(
                self.M @ self.noise @ self.M * self.same / np.outer(root, root)
            )
            axes = axes[:, own > 1e-9]
            stretch = (axes * own[own > 1e-9] ** -0.5) @ axes.T * root / root[:, None]
        unseen = vectors[:, ~live].T if power else np.eye(self.n)[self.J.diagonal() > 1e-9]
        if not power:
            unseen = unseen[unseen @ self.M.diagonal() < 1e-9]
        clusters = len(self.members)
        k = self.counted
        factor = clusters / (clusters - 1) * (self.n - 1) / (self.n - k) if cov_type == "cr1" else 1

        def form(h, g):
            if any(np.linalg.norm(unseen @ v) > 1e-7 * np.linalg.norm(v) for v in (h, g)):
                return None
            outer = np.outer(stretch @ h, stretch @ g) * self.same
            return factor * (outer + outer.T) / 2

        return form

    def forms(self, cov_type):
        if cov_type.startswith("cr"):
            return self.sandwich_forms(cov_type)
        return self.linear_forms(self.components(cov_type), cov_type.startswith("plugin"))

    def products(self, rule):
        """(σ⁴, σ²τ², τ⁴) for the reference distribution."""
        M = self.M
        D = self.noise
        S = self.B @ self.B.T
        e = self.e
        pair = np.array([(M @ D @ M).ravel(), (M @ S @ M).ravel()])
        if rule == "rv0" or np.linalg.cond(pair) > 1e6:
            return np.array([1.0, 0, 0])
        if rule == "ik":
            plain = np.array([D.ravel(), S.ravel()])
            sigma2, tau2 = np.linalg.solve(plain @ plain.T, [e @ D @ e, e @ S @ e])
            sigma2 = max(sigma2, 0)
            return np.array([sigma2**2, sigma2 * tau2, tau2**2])

        # Isserlis: E a²b² = var a·var b + 2 cov(a, b)², each linear in σ² and τ².
        def moment(a, b):
            return np.array([np.diag(a @ M @ part @ M @ b.T) for part in (D, S)])

        def times(u, v):
            return np.array([u[0] @ v[0], u[0] @ v[1] + u[1] @ v[0], u[1] @ v[1]])

        pairs = list(combinations_with_replacement([np.eye(self.n), S], 2))
        system = [
            times(moment(a, a), moment(b, b)) + 2 * times(moment(a, b), moment(a, b))
            for a, b in pairs
        ]
        observed = [(a @ e) ** 2 @ (b @ e) ** 2 for a, b in pairs]
        return np.maximum(np.linalg.solve(system, observed), 0)

    def dof(self, A, rule):
        fixed = {"clusters": len(self.members) - 1, "residual": self.M.trace(), "normal": np.inf}
        if rule in fixed:
            return fixed[rule]
        first = A @ self.M @ self.noise @ self.M
        second = A @ self.M @ self.B @ self.B.T @ self.M
        p = first.trace()
        q = second.trace()
        m = self.products(rule)
        spread = [(first @ first).trace(), 2 * (first @ second).trace(), (second @ second).trace()]
        return m @ [p * p, 2 * p * q, q * q] / (m @ spread)

    def table(self, form, rule, contrasts=None):
        """The covariance and the degrees of freedom, with NaN where there is no estimate."""
        h = self.influence[: self.n_terms]
        h = h if contrasts is None else contrasts @ h
        own = [form(row, row) for row in h]
        cov = np.full((len(h), len(h)), np.nan)
        for i, j in combinations_with_replacement(range(len(h)), 2):
            A = None if own[i] is None or own[j] is None else form(h[i], h[j])
            if A is not None:
                cov[i, j] = cov[j, i] = self.e @ A @ self.e
        return cov, np.array([np.nan if A is None else self.dof(A, rule) for A in own])
