# Traefik asks the gate, then forwards to the application itself. For Traefik's file provider.
# An example: it has not been run against Traefik.

http:
  routers:
    app:
      rule: PathPrefix(`/`)
      middlewares: [no-upgrade, drop-forged, bailiff, drop-tokens]
      service: app
    # The longer rule wins. In Traefik 2, the matcher is called `Headers`.
    app-websocket:
      rule: PathPrefix(`/`) && Header(`Upgrade`, `websocket`)
      middlewares: [websocket-only, drop-forged, bailiff, drop-tokens]
      service: app

  middlewares:
    # Frameworks trust these headers, so a client must not set them.
    # An empty value drops the header.
    drop-forged:
      headers:
        customRequestHeaders:
          Forwarded: ""
          X-Original-Method: ""
          X-Original-URI: ""
          X-Original-URL: ""
          X-Rewrite-URL: ""

    # Allow only WebSocket upgrades. In a tunnel to another protocol, requests would pass unchecked.
    no-upgrade:
      headers:
        customRequestHeaders: {Upgrade: ""}
    websocket-only:
      headers:
        customRequestHeaders: {Upgrade: websocket}

    bailiff:
      forwardAuth:
        address: http://127.0.0.1:8084
        # If true, X-Forwarded-Uri and -Method are passed on as they came, and not set by Traefik.
        trustForwardHeader: false
        # Name every identity header. A client can forge a header that is left out.
        authResponseHeaders:
          - X-Auth-Subject
          - X-Auth-Tenant
          - X-Auth-Email
          - X-Auth-Scopes
          - X-Auth-Area
          - X-Auth-Roles

    # A service or batch token works at the authority too, so the application must not get it.
    # Traefik can't act on the gate's X-Auth-Withhold, so this drops every token, JWTs too.
    # Leave it out only if the gate has no authority.
    drop-tokens:
      headers:
        customRequestHeaders:
          Authorization: ""
          X-Vault-Token: ""

  services:
    app:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
