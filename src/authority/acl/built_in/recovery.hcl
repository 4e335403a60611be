# The way back in: list and lift warrants, and revoke.
path "warrants" { capabilities = ["read", "list"] }
path "warrants/*" { capabilities = ["read", "delete"] }
path "tenants/+/warrants" { capabilities = ["read", "list"] }
path "tenants/+/warrants/*" { capabilities = ["read", "delete"] }
path "revocations" { capabilities = ["update"] }
path "auth/token/revoke" { capabilities = ["update"] }
path "auth/token/revoke-accessor" { capabilities = ["update"] }
path "auth/token/revoke-self" { capabilities = ["update"] }
path "auth/token/lookup-self" { capabilities = ["read"] }
path "sys/leases/revoke" { capabilities = ["update"] }
path "sys/leases/revoke-prefix/*" { capabilities = ["update", "sudo"] }
