"""Print pip constraints that hold each dependency at the oldest version pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

# These run the tests. Users' programs never meet them.
TOOLS = {"pytest", "mypy"}
FLOOR = re.compile(r"(?P<name>[\w-]+)(\[.*\])?>=(?P<version>[\d.]+)")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
requirements = list(project["dependencies"])
for extra in ("dask", "docx", "sklearn", "test"):
    requirements += project["optional-dependencies"][extra]
for floor in filter(None, map(FLOOR.match, requirements)):
    if floor["name"] not in TOOLS:
        print(f"{floor['name']}=={floor['version']}")
