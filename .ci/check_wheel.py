"""A fit with the installed wheel, where no optional package is present."""

from pathlib import Path

import numpy as np

import uvlearn

package = Path(uvlearn.__path__[0])
assert "site-packages" in package.parts, package
assert (package / "py.typed").exists() and (package / "_kernels" / "reader.pyi").exists()

design = uvlearn.datasets.make_design(3, random_state=0)
model = uvlearn.ClusterRobustOLS(cov_type="uv1")
model.fit(design.X[:, :1], design.y, groups=design.groups)
np.testing.assert_allclose(model.dof_, 14 - 2)

model = uvlearn.ClusterRobustOLS().fit(design.X, design.y, groups=design.groups)
assert np.isfinite(model.t_test().pvalue).all()
print(model.summary())
