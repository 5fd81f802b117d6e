#!/bin/sh
# Usage: make-secrets.sh [QUEUE ...]
# Makes the secrets that are missing, with a broker password for each queue. Needs mosquitto_passwd.
set -eu
cd "$(dirname "$0")"
# The folder keeps others out. The files must be readable by the containers' own users.
mkdir -p secrets && chmod 700 secrets && cd secrets
umask 022

secret() { [ -s "$1" ] || od -An -N24 -tx1 /dev/urandom | tr -d ' \n' >"$1"; }

secret token
secret grafana-password
for user in queuetune "$@"; do secret "$user-password"; done
for file in *-password; do
    [ "$file" = grafana-password ] || printf '%s:%s\n' "${file%-password}" "$(cat "$file")"
done >mosquitto-passwords
mosquitto_passwd -U mosquitto-passwords
echo "The secrets are in $PWD."
