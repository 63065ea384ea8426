"""Other packages' clustered standard errors, each by its fastest ordinary call."""

import resource
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.api as sm
from diff_diff.linalg import solve_ols
from timing import Task

R_SECONDS, R_BYTES = 30, 8 * 2**30
LEAN = {"copy_data": False, "store_data": False, "lean": True}
R_PACKAGES = ("estimatr", "clubSandwich")


def python_peers(X: Any, y: Any, groups: Any) -> dict[str, Task]:
    """Tasks that return the slopes' CR1 standard errors. Preparing their input is not timed."""
    design = np.column_stack([X, np.ones(len(X))])
    frame = pd.DataFrame(X).add_prefix("x")
    formula = "y ~ " + " + ".join(frame.columns)
    frame = frame.assign(y=y, cluster=groups)
    return {
        "statsmodels": lambda: (
            sm.OLS(y, design, hasconst=True).fit(cov_type="cluster", cov_kwds={"groups": groups})
        ).bse[:-1],
        "pyfixest": lambda: (
            pyfixest.feols(formula, frame, vcov={"CRV1": "cluster"}, **LEAN).se().to_numpy()[1:]
        ),
        "diff-diff": lambda: np.sqrt(
            solve_ols(design, y, cluster_ids=groups, check_finite=False, skip_rank_check=True)[2]
            .diagonal()[:-1]
        ),
    }  # fmt: skip


def has_r_package(package: str) -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def r_peer(package: str, X: Any, y: Any, groups: Any) -> tuple[float, Any] | str:
    """R's seconds for CR2 with its d.f., and the slopes' standard errors; or why there are none."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.bin")
        np.vstack([y, groups, X.T]).tofile(path)
        try:
            run = subprocess.run(
                ["Rscript", Path(__file__).with_name("cr2.R"), package, path, str(len(y))],
                capture_output=True,
                text=True,
                timeout=R_SECONDS,
                preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (R_BYTES, R_BYTES)),
            )
        except subprocess.TimeoutExpired:
            return f"over {R_SECONDS} s"
    if run.returncode:
        if "alloc" not in run.stderr:
            raise RuntimeError(f"{package} failed: {run.stderr}")
        return f"over {R_BYTES >> 30} GiB"
    seconds, *stderr = map(float, run.stdout.split())
    return seconds, np.array(stderr)


def fixest(frame: pd.DataFrame, formula: str, groups: str) -> tuple[float, Any]:
    """R's seconds for CR1 with fixed effects, and the slopes' standard errors."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.bin")
        frame.to_numpy(float).T.tofile(path)
        script = Path(__file__).with_name("fixest.R")
        command = ["Rscript", script, path, ",".join(frame.columns), formula, groups]
        seconds, *stderr = map(float, subprocess.check_output(command, text=True).split())
    return seconds, np.array(stderr)
