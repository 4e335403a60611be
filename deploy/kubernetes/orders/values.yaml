# Your app. It must listen on 127.0.0.1:3000 only, or other pods could go around the gate.
image: orders:1.0.0

bailiff:
  image:
    repository: bailiff
  keys:
    # kubectl create secret generic orders-keys --from-file=jwks.json
    existingSecret: orders-keys
  gate:
    mode: sidecar
    proxy:
      upstream: http://127.0.0.1:3000
    # A sidecar is stopped only after the app has exited, so the app's preStop does the waiting.
    shutdown: {delaySeconds: 0, drainSeconds: 5}
    config:
      issuers:
        - issuer: https://idp.example
          audiences: [orders]
          jwks_file: /etc/bailiff/keys/jwks.json
      routes:
        - {path: /health, public: true}
        - {path: /orders/**, methods: [GET], scopes: ["orders:read"]}
        - {path: /orders/**, scopes: ["orders:write"]}
