"""A real API server with no nodes, and a stand-in that runs a pod's containers as processes."""

import base64
import json
import os
import re
import subprocess
from contextlib import contextmanager

from tests.conftest import ROOT
from tests.processes import Process, free_port, program

TOOLS = ROOT / ".venv" / "tools" / "bin"  # where .ci/run installs them


class Kubernetes:
    def __init__(self, folder):
        self.env = os.environ | {"KUBECONFIG": str(folder / "kubeconfig"), "HOME": str(folder)}

    def attempt(self, tool, *arguments, stdin=None):
        command = [program(tool, TOOLS), *map(str, arguments)]
        return subprocess.run(command, env=self.env, input=stdin, capture_output=True, text=True)

    def run(self, *command, stdin=None):
        done = self.attempt(*command, stdin=stdin)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def get(self, *what):
        return json.loads(self.run("kubectl", "get", *what, "--output", "json"))

    def create(self, thing, *flags):
        return self.attempt("kubectl", "create", *flags, "-f", "-", stdin=json.dumps(thing))


@contextmanager
def api_server(folder):
    store, peers, port = free_port(), free_port(), free_port()
    (folder / "tokens").write_text("secret,admin,admin,system:masters\n")
    key = folder / "key"
    subprocess.run([program("openssl"), "genrsa", "-out", key], check=True, capture_output=True)
    url, own = f"http://127.0.0.1:{store}", f"http://127.0.0.1:{peers}"
    etcd = f"""--data-dir {folder}/etcd --unsafe-no-fsync --listen-client-urls {url}
        --advertise-client-urls {url} --listen-peer-urls {own} --initial-advertise-peer-urls {own}
        --initial-cluster default={own}"""
    flags = f"""--etcd-servers {url} --bind-address 127.0.0.1 --advertise-address 127.0.0.1
        --secure-port {port} --cert-dir {folder} --token-auth-file {folder}/tokens
        --endpoint-reconciler-type none --service-cluster-ip-range 10.0.0.0/24
        --service-account-issuer https://test --service-account-key-file {key}
        --service-account-signing-key-file {key} --disable-admission-plugins ServiceAccount"""
    server = {"server": f"https://127.0.0.1:{port}", "insecure-skip-tls-verify": True}
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "test", "cluster": server}],
        "users": [{"name": "test", "user": {"token": "secret"}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    (folder / "kubeconfig").write_text(json.dumps(config))
    kubernetes = Kubernetes(folder)
    with (
        Process(folder / "etcd.log", program("etcd", TOOLS), *etcd.split()),
        Process(folder / "api.log", program("kube-apiserver", TOOLS), *flags.split()) as api,
    ):
        api.wait_for(lambda: not kubernetes.attempt("kubectl", "get", "ns/default").returncode, 180)
        yield kubernetes


class Node:
    """A volume becomes a folder, a service's name loopback, and a usual port the guide's."""

    def __init__(self, kubernetes, guide):
        self._kubernetes, self._guide = kubernetes, guide

    def secret(self, name, key):
        return base64.b64decode(self._kubernetes.get("secret", name)["data"][key]).decode()

    def start(self, container, pod=None):
        volumes = {each["name"]: each for each in (pod or {}).get("volumes", ())}
        root = self._guide.options["cwd"] / container["name"]
        mounts = {each["mountPath"]: each["name"] for each in container.get("volumeMounts", ())}

        def here(text):
            if mounts:
                text = re.sub("|".join(mounts), lambda found: f"{root}/{mounts[found[0]]}", text)
            text = re.sub(r"[\w-]+-broker(\.\w+\.svc)?(?=:)|0\.0\.0\.0", "127.0.0.1", text)
            text = re.sub(r"(?m)^listener 1883", r"user root\n\g<0> 127.0.0.1", text)
            return re.sub(r"\b\d{4}\b", lambda n: str(self._guide.ports.get(int(n[0]), n[0])), text)

        for name in mounts.values():
            (root / name).mkdir(parents=True, exist_ok=True)
            if source := volumes.get(name, {}).get("configMap"):
                for file, text in self._kubernetes.get("configmap", source["name"])["data"].items():
                    (root / name / file).write_text(here(text))
        env = []
        for each in container.get("env", ()):
            value = each.get("value") or self.secret(**each["valueFrom"]["secretKeyRef"])
            env.append(f"{each['name']}={value}")
        command = [*container.get("command", ["queuetune"]), *container.get("args", ())]
        return self._guide.start("env", *env, *map(here, command))
