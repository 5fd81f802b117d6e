# The price of one rejection, as in 1s. Left empty, it is 20 usual service times.
dropCost: ""

# More keys of the service's config: for all queues, and for each by its name.
defaults: {}
queues: {}

# More host names that the page answers for, such as that of an Ingress.
allowedHosts: []

# No image is published. Build deploy/Dockerfile, and name it here.
image:
  repository: queuetune
  tag: ""  # the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []

resources:
  requests: {cpu: 250m, memory: 384Mi}
  limits: {memory: 1Gi}
nodeSelector: {}
tolerations: []
affinity: {}

# A Secret of yours with the keys token, service-password and queue-password. Give one if your tool
# renders charts without asking the cluster, as Argo CD does. Otherwise the chart makes one.
existingSecret: ""

# These two are not used with NATS.
state:
  size: 1Gi
  storageClass: ""
broker:
  image: eclipse-mosquitto:2
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 512Mi}

# With a URL, a fleet of workers runs on your own NATS cluster.
nats:
  url: ""
  workers: 2
  username: queuetune
  passwordSecret: ""  # a Secret with the key password

monitoring:
  serviceMonitor: false  # These two need the Prometheus Operator.
  rules: false
  dashboard: false  # a ConfigMap for Grafana's sidecar
  labels: {}  # on those three
