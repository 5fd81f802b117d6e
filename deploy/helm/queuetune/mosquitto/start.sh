# Mosquitto wants these two files to be its own, and readable by nobody else.
set -eu
umask 077
cd /mosquitto/data
cat /etc/mosquitto/acl >acl
printf 'queuetune:%s\nqueue:%s\n' "$SERVICE_PASSWORD" "$QUEUE_PASSWORD" >passwords
mosquitto_passwd -U passwords
exec mosquitto -c /etc/mosquitto/mosquitto.conf
