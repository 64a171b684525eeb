"""Print pip constraints that hold each dependency at the lowest version that it declares."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["sklearn"]:
    name, version = re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()
    marker = requirement.partition(";")[2]
    sys.stdout.write(f"{name}=={version}{';' + marker if marker else ''}\n")
