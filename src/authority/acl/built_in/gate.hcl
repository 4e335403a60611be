# What a following gate needs, and no more.
path "feed" { capabilities = ["read"] }
path "feed/resolve" { capabilities = ["update"] }
path "feed/report" { capabilities = ["update"] }
path "auth/token/lookup-self" { capabilities = ["read"] }
path "auth/token/renew-self" { capabilities = ["update"] }
