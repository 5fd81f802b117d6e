"""One line of a queue: its estimator, and the simulation that runs beside it."""

import copy

from .core.window import Window
from .ipa.estimator import Estimator
from .what_if.simulation import Simulation


class Replica:
    def __init__(self, estimator: Estimator, simulates: bool) -> None:
        self.estimator = estimator
        self.simulation = Simulation(estimator.settings, estimator) if simulates else None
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

    def newcomer(self) -> "Replica":
        """An empty line that starts with what this one has learnt."""
        with self.estimator.jobs_left_out():
            estimator = copy.deepcopy(self.estimator)
        estimator.start_anew()
        new = Replica(estimator, self.simulation is not None)
        if new.simulation and self.simulation:
            new.simulation.start_like(self.simulation)
        return new

    def take_over(self, other: "Replica") -> None:
        """Add the counts of a replica that has gone."""
        self.estimator.take_counts(other.estimator)
        if self.simulation and other.simulation:
            self.simulation.take_over(other.simulation)
