"""Where the built package is. Python started in a clone finds the unbuilt source first."""

import os
from importlib import metadata


def locate_build(path: list[str]) -> list[str]:
    """The package's own path, or the installed package's if its own holds only the source."""
    if not os.path.exists(os.path.join(path[0], "_kernels", "meson.build")):
        return path
    for distribution in metadata.distributions(name="uvlearn"):
        installed = str(distribution.locate_file("uvlearn"))
        if os.path.isdir(os.path.join(installed, "_kernels")) and installed != path[0]:
            return [installed]
    raise ImportError(
        f"{path[0]} is uvlearn's source, and this Python has no build of it. In the clone, run "
        '`pip install ".[all]"`, or `make develop` and then `. .venv/bin/activate`.'
    )
