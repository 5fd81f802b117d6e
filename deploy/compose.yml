# Run deploy/make-secrets.sh first.
name: queuetune

services:
  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ./mosquitto/acl:/mosquitto/config/acl:ro
      - mosquitto:/mosquitto/data
    secrets: [mosquitto-passwords]

  queuetune:
    build: {context: .., dockerfile: deploy/Dockerfile}
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    depends_on: [mosquitto]
    command:
      - serve
      - --config=/etc/queuetune.toml
      - --broker=mqtt://mosquitto:1883
      - --username=queuetune
      - --password-file=/run/secrets/queuetune-password
      - --token-file=/run/secrets/token
      - --metrics-host=0.0.0.0
      - --state=/var/lib/queuetune
    ports: ["127.0.0.1:9817:9817"]
    volumes:
      - ./queuetune.toml:/etc/queuetune.toml:ro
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
