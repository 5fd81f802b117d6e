"""A class's limit where its routes have limits of their own.

It then only guards against a burst that comes faster than we can look. It rejects the jobs of all
routes alike, so it must stay well ahead of any growth that we do see.
"""

from ...core.settings import Settings
from ...core.state import THRESHOLD
from ..safeguards.bounds import LOOK_AHEAD, MAX_LEAP, NEAR_SHARE
from ..targets import Targets, Turn


class GuardLimits(Targets):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, THRESHOLD)

    def move(self, turn: Turn) -> None:
        window = turn.window
        held = (window.content + window.leaked).tolist()
        rates = window.per_second(window.content - window.first_content).tolist()
        for index, (name, jobs, growth) in enumerate(zip(window.classes, held, rates, strict=True)):
            limit = self.targets[index]
            if limit < (start := self._settings.start(name)):
                self.put(index, start, "each route has a limit of its own")
            elif jobs > NEAR_SHARE * limit:
                ahead = min(jobs + 2 * LOOK_AHEAD * growth, MAX_LEAP * jobs)
                self.put(index, max(ahead, 2 * limit), "it keeps ahead of the routes' own limits")
        self.bound()
