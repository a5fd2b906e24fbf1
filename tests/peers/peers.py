"""Starts d1cn and GMNs for the tests, and checks every reply that libclient gets."""

import functools
import hashlib
import http.server
import json
import os
import socket
import subprocess
import threading
import time
import unittest
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import d1_client.cnclient_1_2
import d1_client.cnclient_2_0
import d1_client.mnclient_2_0
import d1_client.session
import d1_common
import requests
from lxml import etree
from selenium import webdriver

T = TypeVar("T")
DIR = Path(os.environ["PEERS_DIR"])
D1CN = os.environ["D1CN"]
PKI = DIR / "pki"
ADMIN = "CN=urn:node:admin,DC=dataone,DC=org"
PATIENCE_SECONDS = 180

os.environ |= {"no_proxy": "*", "REQUESTS_CA_BUNDLE": str(PKI / "ca.pem")}
# libclient trusts one hard-coded bundle.
d1_client.session.UBUNTU_CA_BUNDLE_PATH = str(PKI / "ca.pem")


def run(*command: str | Path, **environment: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode != 0:
        raise AssertionError(f"{command} failed:\n{done.stdout}{done.stderr[-3000:]}")
    return done.stdout


def gmn(action: str, *arguments: str, **environment: str) -> str:
    return run(Path(__file__).with_name("gmn.sh"), action, DIR, *arguments, **environment)


def free_port() -> int:
    """Below the range that the system hands out, so that it stays free until it is used."""
    for port in _PORTS:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) != 0:
                return port
    raise AssertionError("no port is free")


_PORTS = iter(range(7000 + os.getpid() % 28 * 100, 10000))


def until(look: Callable[[], T], accept: Callable[[T], object] = bool) -> T:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not accept(seen := look()):
        assert time.monotonic() < deadline, f"gave up waiting; last saw {seen}"
        time.sleep(0.2)
    return seen


def credential(name: str) -> tuple[str, str]:
    gmn("cert", name)
    return str(PKI / f"{name}.pem"), str(PKI / f"{name}.key")


class Schemas(etree.Resolver):
    """The schemas in dataone.common, with their imports of each other resolved on disk."""

    FOLDER = Path(d1_common.__file__).parent / "types" / "schemas"
    FILES = {
        None: "dataoneErrors.xsd",
        "http://ns.dataone.org/service/types/v1": "dataoneTypes.xsd",
        "http://ns.dataone.org/service/types/v1.1": "dataoneTypes_v1.1.xsd",
        "http://ns.dataone.org/service/types/v2.0": "dataoneTypes_v2.0.xsd",
    }

    def __init__(self) -> None:
        parser = etree.XMLParser(no_network=True)
        parser.resolvers.add(self)
        self.by_namespace = {
            namespace: etree.XMLSchema(etree.parse(str(self.FOLDER / name), parser))
            for namespace, name in self.FILES.items()
        }
        self.validated = 0

    def resolve(self, url: str, _: str, context: object) -> object:
        name = self.FILES.get(url, Path(url).name)
        return self.resolve_filename(str(self.FOLDER / name), context)

    def validate(self, document: bytes) -> None:
        root = etree.fromstring(document)
        name = etree.QName(root)
        # The Java client expects this root of addFormat, although the schema has only its type.
        if name.localname != "objectFormatIdentifier":
            self.by_namespace[name.namespace].assertValid(root)
        self.validated += 1


SCHEMAS = Schemas()
_send = requests.adapters.HTTPAdapter.send


def _send_and_validate(
    adapter: object, request: requests.PreparedRequest, **options: Any
) -> requests.Response:
    response = _send(adapter, request, **options)
    is_document = response.headers.get("Content-Type") == "text/xml; charset=UTF-8"
    if "/cn" in str(request.url) and is_document and request.method != "HEAD":
        SCHEMAS.validate(response.content)
    return response


requests.adapters.HTTPAdapter.send = _send_and_validate


class CoordinatingNode:
    def __init__(self, name: str, hosts: int, **settings: str) -> None:
        """`settings` are further environment variables."""
        self.settings = settings
        folder, names = DIR / name, [f"cn{n + 1}" for n in range(hosts)]
        addresses = ",".join(f"{host}=127.0.0.1:{free_port()}" for host in names)
        run(D1CN, "init", folder, *(["--hosts", addresses] if hosts > 1 else []))
        self.ports = [(free_port(), free_port()) for _ in names]
        self.urls = [f"https://127.0.0.1:{port}/cn" for port, _ in self.ports]
        self.configs = [folder / host / "config.toml" for host in names]
        self.processes = [self._serve(index) for index in range(hosts)]
        for index in range(hosts):
            until(lambda index=index: self._is_ready(index))

    def _environment(self, index: int) -> dict[str, str]:
        (cert, key), (port, admin_port) = credential("CN"), self.ports[index]
        return {
            "D1CN_NODE__BASE_URL": self.urls[0],
            "D1CN_HTTP__LISTEN": f"127.0.0.1:{port}",
            "D1CN_ADMIN__LISTEN": f"127.0.0.1:{admin_port}",
            "D1CN_ADMIN__SUBJECTS": json.dumps([ADMIN]),
            "D1CN_TLS__CERT": cert,
            "D1CN_TLS__KEY": key,
            "D1CN_TLS__CA": str(PKI / "ca.pem"),
            "D1CN_REPLICATION__RETRY_AFTER": "1s",
            "D1CN_AUDIT__UNVERIFIABLE_AFTER": "3s",
            **self.settings,
        }

    def _serve(self, index: int) -> subprocess.Popen[bytes]:
        config = self.configs[index]
        with open(config.with_name("log"), "wb") as log:
            command = [D1CN, "serve", "--stop-with-stdin", "-c", config]
            environment = os.environ | self._environment(index)
            return subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log, env=environment)

    def _is_ready(self, index: int) -> bool:
        assert self.processes[index].poll() is None, (
            self.configs[index].with_name("log").read_text()
        )
        try:
            with urllib.request.urlopen(f"http://127.0.0.1:{self.ports[index][1]}/readyz"):
                return True
        except OSError:
            return False

    def stop(self) -> None:
        for process in self.processes:
            process.communicate()

    def admin(self, path: str, method: str = "GET") -> str:
        token = (self.configs[0].parent / "data" / "admin.token").read_text()
        url, headers = (
            f"http://127.0.0.1:{self.ports[0][1]}{path}",
            {"Authorization": f"Bearer {token}"},
        )
        with urllib.request.urlopen(
            urllib.request.Request(url, headers=headers, method=method)
        ) as reply:
            return reply.read().decode()

    def cli(self, *words: str) -> Any:
        return json.loads(
            run(D1CN, *words, "--json", "-c", self.configs[0], **self._environment(0))
        )

    def client(self, name: str | None = None, version: int = 2, host: int = 0) -> Any:
        kinds = {
            1: d1_client.cnclient_1_2.CoordinatingNodeClient_1_2,
            2: d1_client.cnclient_2_0.CoordinatingNodeClient_2_0,
        }
        return kinds[version](self.urls[host % len(self.urls)], *(credential(name) if name else ()))


class Member:
    """A `d1cn member` that has registered, and waits for approval."""

    def __init__(self, name: str, cn: CoordinatingNode, *flags: str | Path) -> None:
        cert, key = credential(name)
        self.address = f"127.0.0.1:{free_port()}"
        command = [D1CN, "member", name, "--stop-with-stdin", "--dir", DIR / name, *flags]
        command += ["--cn", cn.urls[0], "--listen", self.address]
        command += ["--cert", cert, "--key", key, "--ca", PKI / "ca.pem"]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        until(lambda: f"urn:node:{name}" in cn.admin("/api/nodes"))

    def put(self, system_metadata: str, content: bytes) -> None:
        """Stores an object exactly as described. The node needs the flag `--control`."""
        parts = {"sysmeta": system_metadata, "object": content}
        requests.post(f"https://{self.address}/sandbox/put", files=parts).raise_for_status()

    def stop(self) -> None:
        self.process.communicate()


def chromium() -> webdriver.Chrome:
    """A headless browser that reaches nothing but loopback, and accepts the tests' certificates."""
    options = webdriver.ChromeOptions()
    options.binary_location = "/usr/bin/chromium"
    options.accept_insecure_certs = True
    for flag in ("--headless", "--disable-dev-shm-usage", "--disable-background-networking"):
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    # A page on another site can fetch a token only if the browser allows third-party cookies.
    options.add_experimental_option("prefs", {"profile.cookie_controls_mode": 0})
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    return webdriver.Chrome(options, webdriver.ChromeService("/usr/bin/chromedriver"))


class QuietFiles(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_: object) -> None:
        pass


def site(tests: type[unittest.TestCase]) -> str:
    """Serves an empty site until these tests have run, and gives its origin."""
    folder = DIR / "site"
    folder.mkdir(exist_ok=True)
    handler = functools.partial(QuietFiles, directory=folder)
    server = http.server.ThreadingHTTPServer(("127.0.0.1", free_port()), handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    tests.addClassCleanup(server.server_close)
    tests.addClassCleanup(server.shutdown)
    return f"http://127.0.0.1:{server.server_port}"


class Gmn:
    def __init__(self, name: str, cn_url: str) -> None:
        self.name, self.id = name, f"urn:node:{name}"
        self.url = gmn("start", name, str(free_port()), cn_url).strip()
        gmn("register", name)

    def seed(self, count: int, replicas: int) -> list[str]:
        return gmn("seed", self.name, str(count), GMN_REPLICAS=str(replicas)).splitlines()

    def work(self) -> None:
        """Runs the queues that cron runs in production."""
        gmn("work", self.name)

    def stop(self) -> None:
        gmn("stop", self.name)

    def client(self, name: str = "CN") -> Any:
        return d1_client.mnclient_2_0.MemberNodeClient_2_0(self.url, *credential(name))

    def file_of(self, pid: str) -> Path:
        name = hashlib.sha1(pid.encode()).hexdigest()
        return next((DIR / "nodes" / self.name / "objects").rglob(name))
