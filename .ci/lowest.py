"""Prints the requirements of the package and Dask, each at the lowest release allowed."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
for requirement in project["dependencies"] + project["optional-dependencies"]["dask"]:
    print(re.sub(r">=([\d.]+)[^;]*", r"==\1", requirement, count=1))
