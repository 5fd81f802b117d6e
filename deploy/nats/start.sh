#!/bin/sh
# Usage: start.sh 1|2|3 [FLAG ...]
# NATS reads a variable's value as config text, so that 12345678 is a number. This quotes both.
set -eu
quoted() { printf '"%s"' "$(printf %s "$1" | sed 's/[\\"]/\\&/g')"; }
QUEUETUNE_PASSWORD=$(quoted "${QUEUETUNE_PASSWORD:?is the password of the workers}")
QUEUE_PASSWORD=$(quoted "${QUEUE_PASSWORD:?is the password of the queues}")
node=${1:?is the number of the node}
shift
exec nats-server -c "$(dirname "$0")/node-$node.conf" "$@"
