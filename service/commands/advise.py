"""`queuetune advise`."""

import argparse
import json

from queuetune.service.first_run import compile_in_background
from queuetune.service.offline.advice import advise
from queuetune.service.offline.report import write_report
from queuetune.service.offline.trace_run import open_run, output_path


def run(args: argparse.Namespace) -> None:
    compile_in_background()
    with open_run(args) as trace_run:
        path = output_path(args, "report", f"{trace_run.queue}-report.html")
        advice = advise(trace_run)
        write_report(path, advice)
        if args.json:
            print(json.dumps(advice.as_json() | {"report": str(path)}))
        else:
            print(f"{advice.as_text()}\nEvery limit, with plots: {path}")
