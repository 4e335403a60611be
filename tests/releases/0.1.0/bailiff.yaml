proxy: {listen: "127.0.0.1:0", upstream: "${UPSTREAM}"}
ops: {listen: "127.0.0.1:0"}
shutdown: {delay: 0s}
issuers:
  - issuer: https://idp.example
    audiences: [orders]
    keys: {primary: {file: secret.key, alg: HS256}}
warrants: [warrants.yaml]
revocations: [revoked.txt]
authority:
  listen: 127.0.0.1:0
  issuer: https://auth.example
  audience: orders
  default_tenant: main
  max_lease_ttl: 876000h
  default_lease_ttl: 876000h
  keys: {rotate_every: never}
  profiles:
    web: {access_ttl: 876000h, refresh_ttl: 876000h, max_ttl: 876000h}
