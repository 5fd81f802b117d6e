"""`queuetune reproduce`."""

import argparse
import json
from pathlib import Path

from queuetune.adapters.client.errors import InputError, quoted

EXPERIMENTS = {
    "games-symmetric": "Two classes with equal costs share 60 places",
    "games-asymmetric": "Two classes with unequal costs share 60 places",
    "anarchy": "Selfish classes settle at a higher cost than the system's optimum",
    "feedback": "The gain of multiplicative feedback is tuned online",
    "sfm-vs-des": "The flow model's derivatives beside those of the queue",
}


def run(args: argparse.Namespace) -> None:
    name = args.name
    if name is None:
        listing = "\n".join(f"{name:18}{text}" for name, text in EXPERIMENTS.items())
        print(json.dumps(EXPERIMENTS) if args.json else listing)
        return
    if name not in EXPERIMENTS:
        raise InputError(f"no experiment is named {quoted(name)}: try {', '.join(EXPERIMENTS)}")
    plot = Path(args.plot or f"{name}.png")
    if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError("--plot: the file's name must end in .png, .svg or .pdf")
    if args.seed < 0:
        raise InputError("--seed: give a number of 0 or more")
    _reproduce(name, args.seed, plot, args.json)


def _reproduce(name: str, seed: int, plot: Path, as_json: bool) -> None:
    from matplotlib.figure import Figure

    from queuetune.service.experiments import anarchy, feedback, games, sfm_vs_des

    outcome = {
        "games-symmetric": lambda: games.run(games.SYMMETRIC, seed),
        "games-asymmetric": lambda: games.run(games.ASYMMETRIC, seed),
        "anarchy": lambda: anarchy.run(seed),
        "feedback": lambda: feedback.run(seed),
        "sfm-vs-des": lambda: sfm_vs_des.run(seed),
    }[name]()
    print(json.dumps(outcome.data | {"plot": str(plot)}) if as_json else outcome.text)

    figure = Figure(layout="constrained")
    outcome.draw(figure)
    figure.set_size_inches(4.5 + 2.8 * len(figure.axes), 5)
    figure.suptitle(EXPERIMENTS[name])
    try:
        figure.savefig(plot, dpi=110)
    except OSError as error:
        raise InputError(f"{plot}: {error.strerror}; choose another file with --plot") from None
    if not as_json:
        print(f"\nThe plot is in {plot}.")
