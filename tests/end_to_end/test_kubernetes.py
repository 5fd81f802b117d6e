"""The Helm chart on a real API server, and its containers as their pods would run them."""

import json
import subprocess
import tomllib

import pytest
import yaml

from queuetune.adapters.agents.envoy.admin import EnvoyAdmin
from queuetune.adapters.agents.envoy.config import config_lines
from queuetune.adapters.client import Gate
from queuetune.estimator import Settings
from tests import apps, envoy
from tests.conftest import ROOT
from tests.guides import Guide
from tests.kubernetes import Kubernetes, api_server
from tests.pods import Node
from tests.processes import eventually, fetch, free_port, is_listening, program
from tests.web_apps import answers_to, spans_of

pytestmark = [pytest.mark.kubernetes, pytest.mark.xdist_group("kubernetes")]

CHART = ROOT / "deploy/helm/queuetune"
KINDS = "statefulset,deployment,configmap,secret,service"
OURS = "--selector", "app.kubernetes.io/name=queuetune"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with api_server(tmp_path_factory.mktemp("kubernetes")) as cluster:
        cluster.run(
            "kubectl", "label", "ns/default", "pod-security.kubernetes.io/enforce=restricted"
        )
        yield cluster


@pytest.fixture
def helm(cluster):
    def upgrade(*values):
        flags = (f"--set={each}" for each in values)
        cluster.run("helm", "upgrade", "--install", "queuetune", CHART, *flags)

    yield upgrade
    cluster.run("helm", "uninstall", "queuetune")
    assert not cluster.get(KINDS, *OURS)["items"]


@pytest.fixture
def guide(tmp_path):
    with Guide("guides/kubernetes.md", tmp_path) as guide:
        yield guide


def pod_of(cluster, name):
    """Once the server has found it fit for the restricted profile."""
    pod = cluster.get(name)["spec"]["template"]["spec"]
    if name.startswith("statefulset"):
        pod["volumes"].append({"name": "state", "persistentVolumeClaim": {"claimName": "state"}})
    assert not objection_to(cluster, pod)
    return pod


def objection_to(cluster, spec):
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "a"}, "spec": spec}
    return cluster.create(pod, "--dry-run=server").stderr


def start_service(node, guide, pod):
    (container,) = pod["containers"]
    service = node.start(container, pod)
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        path = container[probe]["httpGet"]["path"]
        service.wait_for(lambda path=path: guide.service.get(path)[0] == 200)
    return service


@pytest.mark.system
def test_with_only_a_price_it_tunes_an_envoy_and_an_upgrade_keeps_all(
    cluster, helm, guide, tmp_path
):
    helm("dropCost=500ms")
    node, broker = Node(cluster, guide), pod_of(cluster, "deployment/queuetune-broker")
    node.start(*broker["containers"], broker).wait_for(lambda: is_listening(guide.ports[1883]))
    service = start_service(node, guide, before := pod_of(cluster, "statefulset/queuetune"))

    guide.enter_context(apps.start_backend(tmp_path, pool := free_port(), servers={0: 4}))
    printed, admin, port = (
        config_lines("app", guide.ports[5515], []),
        guide.ports[9901],
        guide.ports[8000],
    )
    envoy.start(
        guide,
        envoy.pasted(printed, admin, port, [envoy.route("/", "app")], [envoy.cluster("app", pool)]),
    )
    sidecar = yaml.safe_load(guide.blocks("yaml")[1].replace("REGISTRY/", ""))
    assert not objection_to(cluster, {"containers": [sidecar]})
    assert "restricted" in objection_to(
        cluster, {"containers": [sidecar | {"securityContext": {}}]}
    )
    agent = node.start(sidecar)
    agent.wait_for(lambda: guide.service.metric("queues"))
    answers_to(port, spans_of(1, 0.1, (3, 16, 1), (6, 80, 1)))
    assert EnvoyAdmin(f"127.0.0.1:{admin}", "app").state().limit < 30
    assert guide.service.metric("drop_cost") == 0.5
    with Gate("stranger", f"mqtt://127.0.0.1:{guide.ports[1883]}") as gate:
        eventually(lambda: gate.unheard)
        assert not gate.connected
    script = (
        "import os, time; from queuetune.adapters.client import Gate\n"
        "gate = Gate('site', os.environ['BROKER']); gate.admit()\n"
        "while not gate.connected: time.sleep(0.05)"
    )
    app = sidecar | yaml.safe_load(guide.blocks("yaml")[0])
    app |= {"name": "app", "command": ["python", "-c", script], "args": []}
    assert node.start(app).process.wait(60) == 0

    secrets, served = cluster.get("secret/queuetune")["data"], guide.service.metric("events_total")
    helm("dropCost=2s", "queues.app.max=50", "queues.app.window=200")
    assert cluster.get("secret/queuetune")["data"] == secrets
    assert service.stop() == 0
    start_service(node, guide, before)
    assert guide.service.metric("events_total") >= served > 0
    token = {"Authorization": f"Bearer {node.secret('queuetune', 'token')}"}
    assert fetch(f"{guide.service.url}/api/queues/app", b'{"paused": true}', token)[0] == 200


@pytest.mark.system
def test_with_nats_it_gives_a_fleet(cluster, helm, guide, tmp_path, monkeypatch):
    config = tmp_path / "nats.conf"
    config.write_text(
        f"listen: 127.0.0.1:{(port := free_port())}\njetstream {{store_dir: '{tmp_path}'}}\n"
    )
    config.write_text(config.read_text() + (ROOT / "deploy/nats/common.conf").read_text())
    passwords = "QUEUETUNE_PASSWORD=ours", "QUEUE_PASSWORD=theirs"
    guide.start("env", *passwords, program("nats-server"), "-c", config).wait_for(
        lambda: is_listening(port)
    )
    cluster.run("kubectl", "create", "secret", "generic", "nats", "--from-literal=password=ours")
    helm("dropCost=1s", f"nats.url=nats://127.0.0.1:{port}", "nats.passwordSecret=nats")
    (workers,) = cluster.get("statefulset,deployment")["items"]
    assert workers["spec"]["replicas"] == 2

    node, pod = Node(cluster, guide), pod_of(cluster, "deployment/queuetune")
    assert node.start(*pod["initContainers"], pod).process.wait(60) == 0
    start_service(node, guide, pod)
    monkeypatch.setenv("QUEUETUNE_PASSWORD", "theirs")
    with Gate("site", f"nats://127.0.0.1:{port}", username="queue", workers=1, fixed=True) as gate:
        eventually(
            lambda: (gate.admit(), gate.admit(), gate.done()) and gate.thresholds["default"] != 100,
            60,
        )


@pytest.mark.system
def test_it_brings_our_rules_and_dashboard_if_asked(cluster, helm):
    for kind in ("ServiceMonitor", "PrometheusRule"):
        anything = {
            "openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
        }
        spec = {"group": "monitoring.coreos.com", "scope": "Namespaced"}
        spec["names"] = {"kind": kind, "plural": (plural := f"{kind.lower()}s")}
        spec["versions"] = [{"name": "v1", "served": True, "storage": True, "schema": anything}]
        definition = {"apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition"}
        cluster.create(
            definition | {"metadata": {"name": f"{plural}.{spec['group']}"}, "spec": spec}
        )
    cluster.run("kubectl", "wait", "--for=condition=established", "crd", "--all")
    helm(*(f"monitoring.{each}=true" for each in ("serviceMonitor", "rules", "dashboard")))
    rules = yaml.safe_load((ROOT / "deploy/prometheus/rules.yml").read_text())
    assert cluster.get("prometheusrule/queuetune")["spec"] == rules
    (dashboard,) = cluster.get("configmap/queuetune-dashboard")["data"].values()
    assert dashboard == (ROOT / "deploy/grafana/dashboard.json").read_text()
    monitor, service = (
        cluster.get("servicemonitor/queuetune")["spec"],
        cluster.get("service/queuetune"),
    )
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert monitor["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]


@pytest.mark.system
@pytest.mark.parametrize(
    "value",
    [
        "dropcost=1s",
        "dropCost=1sec",
        "defaults.shadw=true",
        "nats.url=mqtt://a",
        "nats.workers=0",
        "state.size=big",
    ],
)
def test_a_mistake_in_the_values_is_rejected(tmp_path, value):
    done = Kubernetes(tmp_path).attempt("helm", "template", CHART, "--set", value)
    assert done.returncode
    assert "schema" in done.stderr


@pytest.mark.system
def test_whole_numbers_from_a_values_file_reach_the_service(tmp_path):
    """Helm reads each as a float."""
    keys = {"window": 200, "max": {"a b": 5}, "drop_cost": 2}
    (values := tmp_path / "values.json").write_text(json.dumps({"queues": {"my.app": keys}}))
    only = "--show-only", "templates/service.yaml"
    rendered = Kubernetes(tmp_path).run("helm", "template", CHART, "--values", values, *only)
    config = tomllib.loads(next(yaml.safe_load_all(rendered))["data"]["queuetune.toml"])
    assert Settings(**config["queues"]["my.app"]) == Settings(**keys)


@pytest.mark.system
def test_the_service_answers_for_its_names_in_the_cluster_and_for_those_given(tmp_path):
    flags = "--namespace", "ops", "--set", "allowedHosts={tuner.example}"
    rendered = Kubernetes(tmp_path).run("helm", "template", "queuetune", CHART, *flags)
    own = "queuetune,queuetune.ops,queuetune.ops.svc,queuetune.ops.svc.cluster.local"
    assert f'"--allowed-hosts={own},tuner.example"' in rendered


def test_the_schema_knows_every_key_and_the_chart_has_our_version():
    schema = json.loads((CHART / "values.schema.json").read_text())
    assert schema["definitions"]["keys"]["propertyNames"]["enum"] == sorted(Settings.model_fields)
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == version


@pytest.mark.system
@pytest.mark.parametrize(("admitted", "rejected", "value"), [(60, 30, 1.5), (60, 0, 0), (0, 0, 0)])
def test_the_autoscalers_query(guide, tmp_path, admitted, rejected, value):
    series = [
        {"series": f'queuetune_events_total{{queue="site", event="{event}"}}', "values": f"0+{n}x9"}
        for event, n in (("arrival", admitted), ("drop", rejected))
    ]
    scaled = yaml.safe_load(guide.blocks("yaml")[2])["spec"]
    assert scaled["minReplicaCount"] > 0  # KEDA's default is 0, and so is a healthy app's value.
    query = scaled["triggers"][0]["metadata"]["query"]
    check = {"expr": query, "eval_time": "4m", "exp_samples": [{"labels": "{}", "value": value}]}
    case = {"interval": "30s", "input_series": series, "promql_expr_test": [check]}
    (path := tmp_path / "test.yml").write_text(json.dumps({"tests": [case]}))
    subprocess.run([program("promtool"), "test", "rules", path], check=True)
