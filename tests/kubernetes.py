"""A real API server with no nodes."""

import json
import os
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
