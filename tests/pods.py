"""A stand-in for a Kubernetes node. Each container gets a root of its own, and its pod's user."""

import base64
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.caching import _CacheLocator

from queuetune import estimator
from tests.conftest import ROOT
from tests.processes import program

DOCKERFILE = dict(
    re.findall(r"(?m)^(USER|ENV|ENTRYPOINT) (.*)", (ROOT / "deploy/Dockerfile").read_text())
)
ESTIMATOR = Path(estimator.__file__).parent
# This machine's programs stand for those of an image.
PROGRAMS = "/usr", "/bin", "/sbin", "/lib", "/lib64", sys.base_prefix, sys.prefix
SOURCES = ROOT / "estimator", ROOT / "adapters", ROOT / "service", ESTIMATOR.parent
SYSTEM = "/etc/ld.so.cache", "/etc/hosts", "/dev/null", "/dev/urandom", "/proc"


class Node:
    """A service's name becomes loopback, and a usual port the guide's. Volumes outlast a pod."""

    def __init__(self, kubernetes, guide):
        self._kubernetes, self._guide = kubernetes, guide
        self._unshare = program("unshare"), "--mount"
        if os.geteuid() != 0 or subprocess.run([*self._unshare, "true"]).returncode:
            pytest.skip("a container's own mounts need root")

    def secret(self, name, key):
        return base64.b64decode(self._kubernetes.get("secret", name)["data"][key]).decode()

    def start(self, container, pod=None):
        pod = pod or {}
        security = pod.get("securityContext", {}) | container["securityContext"]
        assert security["readOnlyRootFilesystem"]
        folder = self._guide.options["cwd"] / container["name"]
        volumes = {each["name"]: each for each in pod.get("volumes", ())}
        mounts = []
        for each in container.get("volumeMounts", ()):
            self._provide(volumes[each["name"]], folder / each["name"], security.get("fsGroup", 0))
            mounts.append((folder / each["name"], each["mountPath"], each.get("readOnly")))
        shared = *PROGRAMS, *SOURCES, *SYSTEM
        mounts += [(path, path, True) for path in map(Path, shared) if path.exists()]

        user = security.get("runAsUser", DOCKERFILE["USER"])
        as_user = f"--reuid={user}", f"--regid={security.get('runAsGroup', user)}", "--clear-groups"
        command = container.get("command") or json.loads(DOCKERFILE["ENTRYPOINT"])
        command = map(self._here, [*command, *container.get("args", ())])
        environment = "env", "--ignore-environment", *self._environment(container)
        inside = program("setpriv"), *as_user, "--no-new-privs", *environment, *command
        script = _in_own_root(folder / "root", mounts, inside)
        return self._guide.start(*self._unshare, "sh", "-ec", script)

    def _here(self, text):
        text = re.sub(r"[\w-]+-broker(\.\w+\.svc)?(?=:)|0\.0\.0\.0", "127.0.0.1", text)
        text = re.sub(r"(?m)^listener 1883", r"\g<0> 127.0.0.1", text)
        return re.sub(r"\b\d{4}\b", lambda n: str(self._guide.ports.get(int(n[0]), n[0])), text)

    def _provide(self, volume, folder, group):
        """As the kubelet does at each start: a volume is root's, and open to the pod's group."""
        folder.mkdir(parents=True, exist_ok=True)
        if source := volume.get("configMap"):
            for file, text in self._kubernetes.get("configmap", source["name"])["data"].items():
                (folder / file).write_text(self._here(text))
        elif volume["name"] == "state":
            _copy_kernels(folder / Path(DOCKERFILE["ENV"]).name)
        for path in [folder, *folder.rglob("*")]:
            os.chown(path, -1, group)
            path.chmod(path.stat().st_mode | (0o2770 if path.is_dir() else 0o660))

    def _environment(self, container):
        yield f"PATH={self._guide.options['env']['PATH']}"
        yield from (f"PYTHONPATH={ESTIMATOR.parent.parent}", DOCKERFILE["ENV"], "HOME=/")
        for each in container.get("env", ()):
            value = self._here(each.get("value", "")) or self.secret(
                **each["valueFrom"]["secretKeyRef"]
            )
            yield f"{each['name']}={value}"


def _in_own_root(root, mounts, command):
    """A script that runs the command in a read-only root, which has nothing but these mounts."""
    steps = [("mkdir", "-p", root), ("mount", "-t", "tmpfs", "-o", "mode=755", "root", root)]
    for source, target, is_read_only in mounts:
        place = root / Path(target).relative_to("/")
        steps.append(("mkdir", "-p", place if source.is_dir() else place.parent))
        steps += [] if source.is_dir() else [("touch", place)]
        steps.append(("mount", "--bind", "-o", "ro" if is_read_only else "rw", source, place))
    steps += [("mount", "-o", "remount,ro", root), ("exec", "chroot", root, *command)]
    return "umask 022\n" + "\n".join(shlex.join(map(str, step)) for step in steps)


def _copy_kernels(cache):
    """Spare each container twenty seconds of compiling."""
    for file in ESTIMATOR.rglob("*.nb[ic]"):
        copy = cache / _CacheLocator.get_suitable_cache_subpath(str(file.parent))
        copy.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, copy)
