"""`python tests/lowest.py PYPROJECT` prints its lowest stated versions, as pip's constraints."""

import re
import sys
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads(Path(sys.argv[1]).read_text())["project"]
    optional = project["optional-dependencies"]
    extras = [optional[name] for name in optional.keys() - {"dev", "test"}]
    for requirements in (project["dependencies"], *extras):
        for requirement in requirements:
            print("{}=={}".format(*re.match(r"([\w-]+).*?>=([\d.]+)", requirement).groups()))
