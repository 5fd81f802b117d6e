"""`queuetune advise`."""

import argparse
import itertools
import json
import os

from queuetune.service.first_run import compile_in_background
from queuetune.service.offline.advice import Advice, advise
from queuetune.service.offline.report import write_report
from queuetune.service.offline.trace_run import open_run, output_path


def run(args: argparse.Namespace) -> None:
    compile_in_background()
    with open_run(args) as trace_run:
        path = output_path(args, "report", _unused_name(f"{trace_run.queue}-report"))
        advice = advise(trace_run)
        write_report(path, advice)
        if args.json:
            print(json.dumps(advice.as_json() | {"report": str(path)}))
        else:
            page = "Every limit, with plots" if isinstance(advice, Advice) else "As a page"
            print(f"{advice.as_text()}\n{page}: {path}")


def _unused_name(stem: str) -> str:
    numbered = (f"{stem}-{number}.html" for number in itertools.count(2))
    names = itertools.chain([f"{stem}.html"], numbered)
    return next(name for name in names if not os.path.lexists(name))
