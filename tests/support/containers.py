"""Builds the images and runs them with buildah, whose chroot isolation needs no container engine."""

import ast
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from support.compose import Compose
from support.debian import CACHE, ROOT, bootstrap, cached, output_of

BUILDAH = ["buildah", "--root", CACHE / "images", "--runroot", CACHE / "mounts"]  # apart from the machine's own images
BASE = "localhost/loopline-base"
_PIP_SETTINGS = ("index-url", "extra-index-url", "trusted-host", "proxy", "timeout", "default-timeout")


def buildah(*words):
    return output_of(*BUILDAH, *words).strip()


def make_base():
    """Stands in for the Dockerfile's own base, so that no container registry is needed."""
    no_manuals = [f"--dpkgopt=path-exclude=/usr/share/{folder}/*" for folder in ("doc", "info", "locale", "man")]
    archive = bootstrap("base.tar", "--variant=apt", "--include=python3-venv,ca-certificates", *no_manuals)

    def load(marker):
        container = buildah("from", "scratch")
        buildah("add", container, archive, "/")
        buildah("config", "--env", "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", container)
        buildah("commit", "--rm", container, BASE)
        marker.touch()

    (CACHE / "images").mkdir(exist_ok=True)
    cached("images/base", str(archive.stat().st_mtime_ns), load)


def _pip_mounts():
    """Lends a build this machine's package index and certificates, which so stay out of the image."""
    listed = (line.partition("=") for line in output_of(sys.executable, "-m", "pip", "config", "list").splitlines())
    ranked = sorted(listed, key=lambda each: each[0].startswith(":env:"))  # variables win over files
    settings = {key.rpartition(".")[2]: ast.literal_eval(text) for key, _, text in ranked}
    lines = ["[global]", "cache-dir = /var/cache/pip"]
    for key in _PIP_SETTINGS:
        if remote := [word for word in settings.get(key, "").split() if not word.startswith(("file:", "/"))]:
            lines.append(f"{key} = {' '.join(remote)}")
    mounts = {CACHE / "pip.conf": "/etc/pip.conf:ro", CACHE / "pip": "/var/cache/pip"}
    if "cert" in settings:
        lines.append("cert = /etc/pip.crt")
        mounts[settings["cert"]] = "/etc/pip.crt:ro"
    (CACHE / "pip").mkdir(exist_ok=True)
    (CACHE / "pip.conf").touch(0o600)  # an index's address may hold a password
    (CACHE / "pip.conf").write_text("\n".join(lines) + "\n")
    return [f"--volume={source}:{target}" for source, target in mounts.items()]


def build(tag, *options, file=ROOT / "deploy/Dockerfile", context=ROOT, **arguments):
    given = [f"--build-arg={key}={text}" for key, text in {"BASE": BASE, **arguments}.items()]
    common = ["--isolation=chroot", "--layers", "--pull-never", *_pip_mounts()]
    buildah("build", *common, *given, *options, "--file", file, "--tag", tag, context)
    return tag


def build_service(service, *options, tag=None, **arguments):
    """Builds an image as a compose file's service says."""
    how = service["build"]
    where = {"file": Path(how["context"]) / how["dockerfile"], "context": how["context"]}
    return build(tag or service["image"], *options, **where, **how.get("args", {}) | arguments)


def build_redis():
    """Stands in for Redis's own image, with Debian's Redis 7."""
    folder = CACHE / "redis"
    folder.mkdir(exist_ok=True)
    install = "apt-get update -qq && apt-get install -y -qq --no-install-recommends redis-server"
    (folder / "Dockerfile").write_text(f"FROM {BASE}\nRUN {install} && mkdir /data\nWORKDIR /data\n")
    return build("loopline-redis", file=folder / "Dockerfile", context=folder)


def megabytes(image):
    """Returns the size of all its layers, unpacked, as `docker images` gives it."""
    layers = json.loads(json.loads(buildah("inspect", "--type=image", image))["Manifest"])["layers"]
    assert all(layer["mediaType"].endswith(".tar") for layer in layers)
    return sum(layer["size"] for layer in layers) / 1e6


class Container(ExitStack):
    """One container on a test host. What it runs shares that host's network, and no other."""

    def __init__(self, image, host, options=()):
        super().__init__()
        self._name, self._host, self.options = buildah("from", "--pull-never", image), host, list(options)
        self.callback(buildah, "rm", self._name)
        self.root = Path(buildah("mount", self._name))
        self.entrypoint = json.loads(buildah("inspect", self._name))["OCIv1"]["config"].get("Entrypoint", [])

    def _command(self, words):
        enter = ["nsenter", f"--net=/run/netns/{self._host.name}"]
        options = ["--isolation=chroot", *self.options]
        return list(map(str, [*enter, *BUILDAH, "run", *options, self._name, "--", *words]))

    def run(self, *words):
        return subprocess.run(self._command(words), capture_output=True, text=True, stdin=subprocess.DEVNULL)

    def start(self, words, log):
        with log.open("w") as output:
            self.process = subprocess.Popen(
                self._command(words), stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.STDOUT
            )
        self.log = log
        self.callback(self.stop, signal.SIGKILL)

    def stop(self, how=signal.SIGTERM):
        """Signals what runs in the container, and returns its exit status."""
        with suppress(OSError):  # it may have ended
            if self.process.poll() is None:
                os.kill(_below_buildah(self.process.pid), how)
        try:
            return self.process.wait(120)
        finally:
            self.process.kill()


class ComposeInContainers(Compose):
    """Starts each service in its image, with its own user, volumes and health check."""

    def _start(self, name, service, host, names):
        container = self.enter_context(Container("loopline-redis" if name == "redis" else service["image"], host))
        container.options += ["--no-hosts", f"--volume={names}:/etc/hosts:ro"]
        container.options += [f"--env={key}={text}" for key, text in service["environment"].items()]
        container.options += [f"--user={service['user']}"] if "user" in service else []
        for source, target, mode in service["volumes"]:
            if not source.startswith("/"):
                source = _named_volume(self._folder / f"{names.stem}-{source}", container.root / target[1:])
            container.options.append(f"--volume={source}:{target}:{mode}")
        container.start([*container.entrypoint, *service["command"]], self._folder / f"{names.stem}-{name}.log")
        self.push(lambda failed, *_: failed and print(f"--- {name}\n{container.log.read_text()[-3000:]}"))
        check = service["healthcheck"]["test"]
        words = ["sh", "-c", check] if isinstance(check, str) else check[1:]
        container.is_healthy = lambda: container.run(*words).returncode == 0
        return container


def _below_buildah(pid):
    """Returns the process that buildah has started through its intermediate ones."""
    while b"buildah" in Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")[0]:
        children = " ".join(each.read_text() for each in Path(f"/proc/{pid}/task").glob("*/children")).split()
        if not children:
            break
        pid = int(children[0])
    return pid


def _named_volume(folder, in_image):
    """An engine gives a new volume the owner and the mode that the folder has in the image."""
    if not folder.exists():
        shutil.copytree(in_image, folder)
        os.chown(folder, in_image.stat().st_uid, in_image.stat().st_gid)
    return folder
