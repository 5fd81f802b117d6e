"""Envoy's adaptive concurrency filter."""

from typing import NamedTuple

from tests.envoy import FILTERS


class Tuning(NamedTuple):
    """Envoy's defaults. The two intervals have none, and are those of the example in its manual."""

    buffer: int = 25  # percent above the least latency that it allows
    min_concurrency: int = 3  # its floor, at which it also measures that latency
    update: str = "0.1s"
    measure: str = "60s"

    def as_filter(self):
        gradient = {
            "concurrency_limit_params": {"concurrency_update_interval": self.update},
            "min_rtt_calc_params": {
                "interval": self.measure,
                "buffer": {"value": self.buffer},
                "min_concurrency": self.min_concurrency,
            },
        }
        config = {"@type": f"{FILTERS}.http.adaptive_concurrency.v3.AdaptiveConcurrency"}
        return {
            "name": "limiter",
            "typed_config": config | {"gradient_controller_config": gradient},
        }
