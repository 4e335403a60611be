"""Builds the config file of each server.

To keep the comparison fair, every server has the same number of workers, keeps its connections
alive, and logs no allowed requests.
"""

import json
from pathlib import Path
from typing import Any

from . import tls
from .fixtures import AUDIENCE, ISSUER
from .workload import LARGE_PATH, SMALL_BODY_BYTES, WEBSOCKET_PATH, WORKLOADS, Workload

EXTENSIONS = "type.googleapis.com/envoy.extensions"
FILTERS = f"{EXTENSIONS}.filters"
# Each server runs in a folder of its own, below the folder that has these files.
TLS_CERTIFICATE = f"../{tls.CERTIFICATE}"
TLS_KEY = f"../{tls.KEY}"
NGINX_UPGRADE = """
    proxy_http_version 1.1;
    proxy_set_header Upgrade $http_upgrade;
    proxy_set_header Connection upgrade;
"""


def open_files(workload: Workload) -> int:
    """Returns how many sockets a proxy may need: two for each held connection, and some more."""
    return 1024 + 2 * workload.held_connections


def nginx(folder: Path, body: str, workload: Workload) -> str:
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    return f"""
        daemon off; worker_processes {workload.workers}; pid {folder}/nginx.pid;
        events {{ worker_connections {open_files(workload)}; }}
        http {{ access_log off; keepalive_requests 1000000000; {temporary} {body} }}
    """


def nginx_upstream(folder: Path, port: int, large_file: Path, echo_port: int) -> str:
    server = f"""server {{
        listen 127.0.0.1:{port};
        location / {{ return 200 "{"x" * SMALL_BODY_BYTES}"; }}
        location = {LARGE_PATH} {{ alias {large_file}; sendfile on; }}
        location = {WEBSOCKET_PATH} {{ proxy_pass http://127.0.0.1:{echo_port}; {NGINX_UPGRADE} }}
    }}"""
    return nginx(folder, server, WORKLOADS["websocket"])


def nginx_listener(port: int, workload: Workload) -> str:
    flags = {
        "ssl": workload.tls,
        "http2": workload.http2,
        # Without this flag, one worker accepts nearly all connections.
        "reuseport": workload.workers > 1,
    }
    listener = f"listen 127.0.0.1:{port} {' '.join(flag for flag, on in flags.items() if on)};"
    if workload.tls:
        listener += f"""
            ssl_certificate {TLS_CERTIFICATE}; ssl_certificate_key {TLS_KEY};
            ssl_protocols {tls.VERSION}; ssl_conf_command Ciphersuites {tls.CIPHER};
        """
    return listener


def nginx_proxy(
    folder: Path, port: int, upstream: int, workload: Workload, check: int | None = None
) -> str:
    def pool(name: str, port: int) -> str:
        keep = "keepalive 128; keepalive_requests 1000000000;"
        return f"upstream {name} {{ server 127.0.0.1:{port}; {keep} }}"

    keep = 'proxy_http_version 1.1; proxy_set_header Connection "";'
    pools = pool("app", upstream)
    ask = ""
    location = ""
    if check:
        pools += pool("gate", check)
        ask = """
            auth_request /check;
            auth_request_set $subject $upstream_http_x_auth_subject;
            proxy_set_header X-Auth-Subject $subject;
        """
        location = f"""location = /check {{
            internal; proxy_pass http://gate; proxy_pass_request_body off; {keep}
            proxy_set_header X-Original-Method $request_method;
            proxy_set_header X-Original-URI $request_uri;
        }}"""
    if workload.websocket:
        location += f"location = {WEBSOCKET_PATH} {{ proxy_pass http://app; {NGINX_UPGRADE} }}"
    server = nginx_listener(port, workload)
    if workload.path == LARGE_PATH:
        # By default nginx reads into buffers of 4 KiB, and spills a large reply to a file. These
        # settings were the cheapest of five that spill nothing.
        server += "proxy_buffering off; proxy_buffer_size 64k; proxy_buffers 4 64k;"
    server += f"location / {{ {ask} proxy_pass http://app; {keep} }}"
    return nginx(folder, f"{pools} server {{ {server} {location} }}", workload)


def haproxy(port: int, upstream: int, key: Path) -> str:
    return f"""
global
  nbthread 1
  maxconn 1024
defaults
  mode http
  timeout connect 5s
  timeout client 60s
  timeout server 60s
  http-reuse always
listen gate
  bind 127.0.0.1:{port}
  http-request set-var(txn.token) http_auth_bearer
  http-request deny unless {{ var(txn.token),jwt_verify(RS256,"{key}") -m int 1 }}
  http-request deny unless {{ var(txn.token),jwt_payload_query('$.iss') -m str {ISSUER} }}
  http-request deny unless {{ var(txn.token),jwt_payload_query('$.aud') -m str {AUDIENCE} }}
  http-request set-var(txn.now) date
  http-request deny unless {{ var(txn.token),jwt_payload_query('$.exp','int'),sub(txn.now) gt 0 }}
  server app 127.0.0.1:{upstream}
"""


def envoy_jwt(jwks: Path, cache: bool) -> dict[str, Any]:
    provider: dict[str, Any] = {
        "issuer": ISSUER,
        "audiences": [AUDIENCE],
        "local_jwks": {"filename": str(jwks)},
        "forward": True,
    }
    if cache:
        provider["jwt_cache_config"] = {"jwt_cache_size": 100_000}
    return {
        "@type": f"{FILTERS}.http.jwt_authn.v3.JwtAuthentication",
        "providers": {"idp": provider},
        "rules": [{"match": {"prefix": "/"}, "requires": {"provider_name": "idp"}}],
    }


def envoy_check(grpc: bool) -> dict[str, Any]:
    over_grpc = {"grpc_service": {"envoy_grpc": {"cluster_name": "gate"}, "timeout": "5s"}}
    over_http = {
        "http_service": {
            "server_uri": {"uri": "http://gate", "cluster": "gate", "timeout": "5s"},
            "authorization_response": {
                "allowed_upstream_headers": {"patterns": [{"prefix": "x-auth-"}]}
            },
        }
    }
    common = {"@type": f"{FILTERS}.http.ext_authz.v3.ExtAuthz", "transport_api_version": "V3"}
    return {**common, **(over_grpc if grpc else over_http)}


def envoy_tls() -> dict[str, Any]:
    files = {
        "certificate_chain": {"filename": TLS_CERTIFICATE},
        "private_key": {"filename": TLS_KEY},
    }
    context = {
        "@type": f"{EXTENSIONS}.transport_sockets.tls.v3.DownstreamTlsContext",
        "common_tls_context": {"tls_certificates": [files], "alpn_protocols": ["h2", "http/1.1"]},
    }
    return {"name": "tls", "typed_config": context}


def envoy(
    port: int, upstream: int, auth: dict[str, Any], workload: Workload, check: int | None = None
) -> str:
    def address(port: int) -> dict[str, Any]:
        return {"socket_address": {"address": "127.0.0.1", "port_value": port}}

    def cluster(name: str, port: int) -> dict[str, Any]:
        endpoints = [{"lb_endpoints": [{"endpoint": {"address": address(port)}}]}]
        return {"name": name, "load_assignment": {"cluster_name": name, "endpoints": endpoints}}

    clusters = [cluster("app", upstream)]
    if check:
        gate = cluster("gate", check)
        if "grpc_service" in auth:
            gate["http2_protocol_options"] = {}
        clusters.append(gate)
    routes = [{"match": {"prefix": "/"}, "route": {"cluster": "app"}}]
    manager = {
        "@type": f"{FILTERS}.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "in",
        "route_config": {"virtual_hosts": [{"name": "app", "domains": ["*"], "routes": routes}]},
        "http_filters": [
            {"name": "auth", "typed_config": auth},
            {"name": "router", "typed_config": {"@type": f"{FILTERS}.http.router.v3.Router"}},
        ],
    }
    if workload.websocket:
        manager["upgrade_configs"] = [{"upgrade_type": "websocket"}]
        limits = dict.fromkeys(["max_connections", "max_requests"], open_files(workload))
        clusters[0]["circuit_breakers"] = {"thresholds": [limits]}
    chain: dict[str, Any] = {"filters": [{"name": "http", "typed_config": manager}]}
    if workload.tls:
        chain["transport_socket"] = envoy_tls()
    listener = {"address": address(port), "filter_chains": [chain]}
    return json.dumps({"static_resources": {"listeners": [listener], "clusters": clusters}})


def bailiff_proxy(port: int, upstream: int, workload: Workload) -> dict[str, Any]:
    proxy: dict[str, Any] = {
        "listen": f"127.0.0.1:{port}",
        "upstream": f"http://127.0.0.1:{upstream}",
    }
    if workload.tls:
        proxy["tls"] = {"cert_file": TLS_CERTIFICATE, "key_file": TLS_KEY}
    return {"proxy": proxy, "workers": workload.workers}


def bailiff(ops_port: int, jwks: Path, settings: dict[str, Any]) -> str:
    return json.dumps(
        {
            "ops": {"listen": f"127.0.0.1:{ops_port}"},
            "issuers": [{"issuer": ISSUER, "audiences": [AUDIENCE], "jwks_file": str(jwks)}],
            "routes": [
                {"path": "/health", "public": True},
                {"path": "/orders/**", "methods": ["GET"], "scopes": ["orders:read"]},
            ],
            "warrants": ["warrants.yaml", "incident.yaml"],
            "revocations": ["revoked.txt"],
            **settings,
        }
    )
