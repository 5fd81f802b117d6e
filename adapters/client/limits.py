"""What the service accepts. docs/reference/protocol.md lists these for users."""

MESSAGE_BYTES = 16 * 2**20
CONTAINERS, VALUES = 100_000, 1_000_000  # of JSON in one message, which bounds its memory
CLASSES = 256  # of one queue
QUEUES = 10_000
REPLICAS = 1000  # of one queue
REPLICA_CLASSES = 16_000  # the replicas of one queue times its classes, which bounds its memory
NAME_LENGTH = 256  # characters, of a queue, class or source
TENANTS = 10  # that a message names as rejected, and that the page shows
SERVERS = 10**6  # of one line
CONTENT = 2_000_000  # jobs that one message may say a queue holds
TIME = 1e15  # seconds, either side of zero


def name_problem(name: str) -> str | None:
    """Why this cannot name a class or a source, if it cannot."""
    if not name:
        return "is empty"
    if len(name) > NAME_LENGTH:
        return f"is longer than {NAME_LENGTH} characters"
    if not name.isprintable() and any(map(_is_control, name)):
        return "holds a control character"
    return None


def queue_name_problem(name: str, on_nats: bool = False) -> str | None:
    """A queue's name is also one level of an MQTT topic, or of a NATS subject."""
    if on_nats and any(each in ".*>" or each.isspace() for each in name):
        return "holds a blank or one of . * >"
    return "holds one of / + #" if set(name) & set("/+#") else name_problem(name)


def _is_control(character: str) -> bool:
    return character < " " or "\x7f" <= character <= "\x9f" or "\ud800" <= character <= "\udfff"
