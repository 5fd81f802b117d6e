"""One line of a queue: its estimator, and the simulation that runs beside it."""

from typing import Any

from .core.settings import Settings
from .core.window import Window
from .ipa.estimator import Estimator
from .snapshot import restore, snapshot
from .what_if.simulation import Simulation


class Replica:
    STORED = {"estimator": "estimator", "twin": "simulation", "time": "time"}

    def __init__(self, settings: Settings, simulates: bool) -> None:
        self.estimator = Estimator(settings)
        self.simulation = Simulation(settings, self.estimator) if simulates else None
        self.time = 0.0  # how far it has got, in the time that all share

    def empty_history(self) -> None:
        if self.simulation:
            self.simulation.catch_up()
        else:
            self.estimator.history.forget()

    def close_window(self) -> Window:
        window = self.estimator.close_window()
        if self.simulation:
            self.simulation.add(window)
        return window

    def vacate(self) -> None:
        """The line has gone with its jobs."""
        if self.simulation:
            self.simulation.catch_up(everything=True)
        self.estimator.vacate()

    def load(self, saved: dict[str, Any]) -> None:
        """The history is not stored: the saving misses those few jobs."""
        restore(self, saved, "replica")
        self.estimator.history.forget()
        self.estimator.configure(self.estimator.settings)

    def newcomer(self) -> "Replica":
        """An empty line that starts with what this one has learnt."""
        new = Replica(self.estimator.settings, self.simulation is not None)
        with self.estimator.jobs_left_out():
            restore(new.estimator, snapshot(self.estimator))
        new.estimator.start_anew()
        if new.simulation and self.simulation:
            new.simulation.start_like(self.simulation)
        return new

    def take_over(self, other: "Replica") -> None:
        """Add the counts of a replica that has gone."""
        self.estimator.take_counts(other.estimator)
        if self.simulation and other.simulation:
            self.simulation.take_over(other.simulation)
