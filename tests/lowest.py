"""`python tests/lowest.py PYPROJECT` prints its lowest stated versions, as pip's constraints."""

import re
import sys
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads(Path(sys.argv[1]).read_text())["project"]
    extras = [each for name, each in project["optional-dependencies"].items() if name != "dev"]
    for requirements in (project["dependencies"], *extras):
        for requirement in requirements:
            print("{}=={}".format(*re.match(r"([\w-]+).*?>=([\d.]+)", requirement).groups()))
