"""Where the state is when `--state` does not say."""

import os
from pathlib import Path
from urllib.parse import quote

from queuetune.service.config import ServiceSettings


def default_folder(settings: ServiceSettings) -> Path:
    """Each broker has its own, since queues of the same name on two brokers are unrelated."""
    name = f"embedded-{settings.embedded_port}"
    if settings.broker:
        broker = settings.connection(settings.broker)
        name = f"{quote(broker.host, safe='')}-{broker.port}"
    base = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(base, "queuetune", name)
