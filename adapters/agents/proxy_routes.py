"""The routes behind a proxy: learnt from the paths that the app answers, limited by command."""

import time
from collections import Counter
from typing import Any

from queuetune.adapters.client.admission.class_state import OTHER_ROUTES
from queuetune.adapters.client.admission.commands import CommandFilter, Orders, of_class
from queuetune.adapters.client.web.labels import UNMATCHED, Labels

MIN_ANSWERS = 3  # before a route counts, so that a stray request changes nothing
MAX_SILENT_SECONDS = 10.0  # of the service, for which its limits on routes stay


class LearntRoutes:
    """The route "" has all requests that match no other."""

    def __init__(self) -> None:
        self._labels = Labels(None)
        self._answers = Counter[tuple[str, str]]()  # by class and route
        self._has_class_prices = False
        self.are_reported = False

    def of(self, method: str, path: str) -> str:
        label = self._labels.of({}, method, "", path, "")
        return "" if label == UNMATCHED else label

    def learn(self, class_: str, method: str, path: str, status: int) -> str:
        """The app itself has given this answer. Returns the request's route."""
        if not (route := self.of(method, path)):
            self._labels.learn(method, path, status, ())
            route = self.of(method, path)
        if route and not self.are_reported:
            self._answers[class_, route] += 1
            self.are_reported = self._tell_more_than_classes()
        return route

    def _tell_more_than_classes(self) -> bool:
        """A second route makes the service stop tuning the queue as one line, for good.

        So we report none while there is only one, which would stand beside the route "". Nor do we
        while classes have prices of their own and one route each: one line weighs those best.
        """
        seen = [pair for pair, answers in self._answers.items() if answers >= MIN_ANSWERS]
        classes, routes = {class_ for class_, _ in seen}, {route for _, route in seen}
        return len(routes) > 1 and (len(seen) > len(classes) or not self._has_class_prices)

    def note_settings(self, settings: dict[str, Any]) -> None:
        """The service's settings for the queue, from a receipt."""
        prices = settings.get("drop_cost")
        self._has_class_prices = isinstance(prices, dict) and bool(prices.keys() - {"*"})


class RouteLimits:
    """Those of the last command. They lapse while the service is away.

    Otherwise a route that was cut would stay cut after its repair.
    """

    def __init__(self, bounds: CommandFilter) -> None:
        self._bounds, self._orders = bounds, Orders({}, {}, None)
        self._heard_at = time.monotonic()

    def obey(self, orders: Orders) -> None:
        self._orders = orders._replace(routes={}) if orders.restore else orders
        self.note_service()

    def note_service(self) -> None:
        """It is known to be there."""
        self._heard_at = time.monotonic()

    def __bool__(self) -> bool:
        return bool(self._orders.routes) and time.monotonic() - self._heard_at < MAX_SILENT_SECONDS

    def name_of(self, route: str) -> str:
        return route if route in self._orders.routes else OTHER_ROUTES

    def of(self, route: str, class_: str) -> int | None:
        routes = self._orders.routes
        found = routes.get(route) or routes.get(OTHER_ROUTES)
        return found.limits.get(class_) if found else None

    def least(self, class_: str) -> int:
        """While the class holds fewer jobs, no route's limit may reject one."""
        least = self._bounds.clamp(class_, of_class(self._orders.min, class_, 1))
        return least if least > 1 else 0
