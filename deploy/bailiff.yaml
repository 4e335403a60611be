# The gate that the other files in this folder talk to. Keep only the listeners that you use.

# The gate forwards: envoy/upstream.yaml, nginx/upstream.conf, or with nothing in front.
proxy:
  listen: 127.0.0.1:8080
  upstream: http://127.0.0.1:3000

# The gate only decides. These listeners trust their caller, so let only your proxy reach them.
checks:
  - {listen: 127.0.0.1:8081, protocol: envoy-grpc}
  - {listen: 127.0.0.1:8082, protocol: envoy-http, path_prefix: /check}
  - {listen: 127.0.0.1:8083, protocol: nginx}
  - {listen: 127.0.0.1:8084, protocol: forward-auth}

ops: {listen: 127.0.0.1:9090}

# Where the proxy connects from. Without this, every client has the proxy's address.
trusted_proxies: [127.0.0.1]

# systemd sets this variable for the service, but not for your shell. So the default must be the
# unit's `StateDirectory`, or `bailiff operator init` would make a second store.
state_dir: ${STATE_DIRECTORY:-/var/lib/bailiff}

issuers:
  - issuer: https://idp.example
    audiences: [orders]
    # Leave this out to find the keys by OpenID discovery.
    jwks_file: jwks.json

tokens: {cookie: tok}

# NGINX, Caddy and Traefik copy identity headers by name, so list each of these there too.
forward_claims: {x-auth-roles: roles}

routes:
  - {path: /health, public: true}
  - {path: /orders/**, methods: [GET], scopes: [orders:read], allow_preflight: true}
  - {path: /orders/**, methods: [POST, PUT, DELETE], scopes: [orders:write]}
  - {path: /admin/**, hosts: [admin.example], claims: {roles: admin}}
  - {path: /reports/**, cidrs: [10.0.0.0/8]}

warrants: [warrants.yaml]
