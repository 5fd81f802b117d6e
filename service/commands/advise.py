"""`queuetune advise`."""

import argparse
import json

from queuetune.service.advice import advise
from queuetune.service.report import write_report
from queuetune.service.workload import open_workload, report_path


def run(args: argparse.Namespace) -> None:
    with open_workload(args) as workload:
        path = report_path(args, f"{workload.queue}-report.html")
        advice = advise(workload)
        write_report(path, advice)
        if args.json:
            print(json.dumps(advice.as_json() | {"report": str(path)}))
        else:
            print(f"{advice.as_text()}\nEvery threshold, with plots: {path}")
