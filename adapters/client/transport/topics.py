"""The MQTT topics, and the NATS subjects that stand for them."""

STATUS = "queuetune/status"
SERVICES = f"{STATUS}/services"  # One level more than a queue's topics, so that none can match.
EVENTS, THRESHOLDS, GRADIENT, RECEIPT = "events", "thresholds", "gradient", "receipt"
EVERY_QUEUE = "+"


def topic(queue: str, kind: str) -> str:
    return f"queuetune/{queue}/{kind}"


def subject(queue: str, kind: str) -> str:
    return f"queuetune.{queue}.{kind}"


def split_topic(name: str) -> tuple[str, str]:
    """The queue and the kind of a topic that matched one of our subscriptions."""
    _, queue, kind = name.split("/")
    return queue, kind
