"""Test hosts: network namespaces on a bridge of their own, which nothing outside can reach or be reached from."""

import ctypes
import fcntl
import os
import select
import shutil
import struct
import subprocess
import threading
import time
import uuid
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack


def can_make_hosts():
    tools = all(shutil.which(tool) for tool in ("ip", "nft", "unshare"))
    return tools and os.geteuid() == 0 and subprocess.run(["unshare", "-n", "true"]).returncode == 0


class Host:
    def __init__(self, undo, address=None):
        self.name, self.address = f"loopline-{uuid.uuid4().hex[:8]}", address
        self.prefix = ["ip", "netns", "exec", self.name]
        subprocess.run(["ip", "netns", "add", self.name], check=True)
        undo.callback(subprocess.run, ["ip", "netns", "delete", self.name])
        self._inside = undo.enter_context(ThreadPoolExecutor(1, initializer=self._enter))
        self.ip("link set lo up")

    def _enter(self):
        with open(f"/run/netns/{self.name}") as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0

    def call(self, function, *arguments):
        """Runs it on a thread whose sockets belong to this host."""
        return self._inside.submit(function, *arguments).result()

    def ip(self, words):
        subprocess.run(["ip", "-n", self.name, *words.split()], check=True)

    def lose(self, percent):
        """Drops this share of the packets from other hosts; 100 is a partition."""
        chance = f"numgen random mod 100 < {percent}" if percent < 100 else ""
        chain = f"chain in {{ type filter hook input priority 0; iifname eth0 {chance} drop; }}"
        rules = f"flush ruleset; table inet faults {{ {chain}; }}"
        subprocess.run([*self.prefix, "nft", rules if percent else "flush ruleset"], check=True)


class Network(ExitStack):
    def __enter__(self):
        super().__enter__()
        self._switch, self._count = Host(self), 0
        self._switch.ip("link add bridge0 up type bridge")
        return self

    def host(self, delay=0.0):
        """`delay` is in seconds, each way."""
        self._count += 1
        host, port = Host(self, f"10.77.0.{self._count}"), f"port{self._count}"
        if delay:
            ends, stop = (host.call(_tap, "eth0"), self._switch.call(_tap, port)), threading.Event()
            wire = threading.Thread(target=_slow_wire, args=(ends, delay, stop))
            wire.start()
            self.callback(lambda: (stop.set(), wire.join(), [os.close(end) for end in ends]))
        else:
            self._switch.ip(f"link add {port} type veth peer name eth0 netns {host.name}")
        self._switch.ip(f"link set {port} master bridge0 up")
        host.ip(f"address add {host.address}/24 dev eth0")
        host.ip("link set eth0 up")
        return host


def _tap(name):
    end, set_interface, tap_without_header = os.open("/dev/net/tun", os.O_RDWR), 0x400454CA, 0x1002
    fcntl.ioctl(end, set_interface, struct.pack("16sH22x", name.encode(), tap_without_header))
    return end


def _slow_wire(ends, delay, stop):
    """Stands in for netem, which some kernels lack."""
    travelling = deque()
    while not stop.is_set():
        for end in select.select(ends, [], [], 0.002)[0]:
            travelling.append((time.monotonic() + delay, ends[end == ends[0]], os.read(end, 65536)))
        while travelling and travelling[0][0] <= time.monotonic():
            try:
                os.write(*travelling.popleft()[1:])
            except OSError:  # the link is not up yet
                continue
