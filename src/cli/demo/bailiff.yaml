proxy:
  listen: 127.0.0.1:PORT
  upstream: http://UPSTREAM
ops:
  listen: 127.0.0.1:0
log: {level: warn}
limits: {connections: 1000}
shutdown: {delay: 0s, drain: 2s}
issuers:
  - issuer: https://demo.example
    audiences: [orders]
    keys:
      primary: {file: issuer.der}
routes:
  - path: /orders/**
    scopes: [orders:read]
  - path: /billing/**
    area: billing
warrants: [warrants.yaml]
authority:
  listen: 127.0.0.1:0
  issuer: https://auth.demo.example
  audience: orders
  default_tenant: shop
  exchange_issuers: [https://demo.example]
  entry_area: shop
  areas:
    shop: {to: [billing]}
    billing: {to: [shop], ttl: 2m, requires: {claims: {role: finance}}}
