"""`python -m benchmarks [TABLE ...]` measures, and rewrites those tables in docs/benchmarks.md."""

import re
import sys
from pathlib import Path

from . import (
    ablations,
    accuracy,
    contest,
    drills,
    first_spike,
    live,
    local,
    quality,
    replicas,
    routes,
    speed,
    tc,
    toll,
    web_servers,
)

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
TABLES = (
    accuracy.TABLES
    | quality.TABLES
    | toll.TABLES
    | drills.TABLES
    | ablations.TABLES
    | first_spike.TABLES
    | routes.TABLES
    | web_servers.TABLES
    | contest.TABLES
    | speed.TABLES
    | live.TABLES
    | replicas.TABLES
    | local.TABLES
    | tc.TABLES
)


def markdown(rows):
    header, *body = rows
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *body])


def main(prefixes):
    names = [name for name in TABLES if name.startswith(tuple(prefixes) or "")]
    if not names:
        sys.exit(f"the tables are {', '.join(TABLES)}")
    for name in names:
        try:
            table = markdown(TABLES[name]())
        except FileNotFoundError as error:
            print(f"{name}: left as it is, for lack of {error.filename or error}\n")
            continue
        print(f"{name}\n{table}", flush=True)
        before, after = re.split(rf"<!-- {name} -->\n(?:\|.*\n)*", PAGE.read_text())
        PAGE.write_text(f"{before}<!-- {name} -->\n{table}{after}")


if __name__ == "__main__":
    main(sys.argv[1:])
