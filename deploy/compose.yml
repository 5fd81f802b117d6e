# Run deploy/make-secrets.sh first.
name: queuetune

services:
  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    # Mosquitto wants these two files to be its own, and readable by nobody else.
    command:
      - sh
      - -c
      - >-
        install -m 600 -o mosquitto -g mosquitto /run/secrets/mosquitto-passwords /etc/mosquitto/acl
        /mosquitto/data && exec mosquitto -c /etc/mosquitto/mosquitto.conf
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto:/etc/mosquitto:ro
      - mosquitto:/mosquitto/data
    secrets: [mosquitto-passwords]

  queuetune:
    build: {context: .., dockerfile: deploy/Dockerfile}
    restart: unless-stopped
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    depends_on: [mosquitto]
    command:
      - serve
      - --config=/etc/queuetune/queuetune.toml
      - --broker=mqtt://mosquitto:1883
      - --username=queuetune
      - --password-file=/run/secrets/queuetune-password
      - --token-file=/run/secrets/token
      - --metrics-host=0.0.0.0
      - --allowed-hosts=queuetune
      - --state=/var/lib/queuetune
    ports: ["127.0.0.1:9817:9817"]
    volumes:
      # The folder: a mounted file would stay the old one when an editor replaces it.
      - ./config:/etc/queuetune:ro
      - queuetune:/var/lib/queuetune
    secrets: [queuetune-password, token]

  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:11.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana-password
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/queuetune.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/queuetune.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/queuetune.json:ro
    secrets: [grafana-password]

volumes: {mosquitto: {}, queuetune: {}, prometheus: {}}

secrets:
  mosquitto-passwords: {file: ./secrets/mosquitto-passwords}
  queuetune-password: {file: ./secrets/queuetune-password}
  token: {file: ./secrets/token}
  grafana-password: {file: ./secrets/grafana-password}
