"""Print the lowest version that pyproject.toml allows of each package, as pip requirements."""

import tomllib
from pathlib import Path

settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
requirements = settings["build-system"]["requires"] + settings["project"]["dependencies"]
for extra, packages in settings["project"]["optional-dependencies"].items():
    if extra != "all":
        requirements += packages
for requirement in sorted({line for line in requirements if "win32" not in line}):
    name, floor = requirement.split(">=")
    print(f"{name.partition('[')[0]}=={floor}")
