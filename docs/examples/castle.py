"""Did "castle doctrine" laws raise homicides? From a data frame to a finished table."""

from pathlib import Path

from causaldata import castle

import uvlearn

states = castle.load_pandas().data.astype({"sid": int, "year": int})
formula = "l_homicide ~ post + C(year)"
design = {"groups": "sid", "absorb": "sid", "time": "year"}

methods = ["STATA", "LZIK", "uv3", "panel"]
print(uvlearn.compare(formula, states, contrast="post", methods=methods, **design))

plain = uvlearn.ols(formula, states, **design)
controlled = uvlearn.ols(formula + " + unemployrt + poverty", states, **design)
print(controlled.wald_test(["unemployrt", "poverty"]))

ax = uvlearn.plotting.plot_diagnostics(plain.cluster_diagnostics("post"))
ax.figure.savefig("castle.png", dpi=90)

table = uvlearn.regression_table([plain, controlled], drop="year", labels={"post": "Castle law"})
Path("castle.tex").write_text(table.to_latex())
print(table)
