# openapi.rs completes this file with generated schemas, so `components.schemas` must stay last.
# tests/interop/test_openapi.py checks the whole document against routes.rs and real replies.
openapi: 3.1.0
info:
  title: Bailiff authority
  version: 0.1.0
  license: {name: Apache 2.0, identifier: Apache-2.0}
  description: Every write takes `POST` and `PUT` alike. A policy names a route by its path, less `/v1/`. Under `/v1/auth/`,
    a login method's name stands for any mount of that method.
security: [{bearer: []}, {header: []}]
tags:
- {name: Sessions}
- {name: OAuth}
- {name: Warrants}
- {name: Keys}
- {name: Fleet}
- {name: Tokens}
- {name: Logins}
- {name: Secrets}
- {name: Leases}
- {name: Policies}
- {name: System}
paths:
  /tokens:
    post:
      summary: Open a session, or with only `refreshToken`, refresh one
      tags: [Sessions]
      requestBody:
        content:
          application/json:
            schema:
              anyOf:
              - {$ref: '#/components/schemas/OpenSessionRequest'}
              - {$ref: '#/components/schemas/RefreshRequest'}
      responses:
        '201': {$ref: '#/components/responses/TokenPair'}
        default: {$ref: '#/components/responses/Refused'}
  /authn/refresh:
    post:
      summary: Spend a refresh token, from the body or the `rtok` cookie, for a new pair
      tags: [Sessions]
      security: []
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/RefreshRequest'}}
      responses:
        '200': {$ref: '#/components/responses/TokenPair'}
        default: {$ref: '#/components/responses/Refused'}
  /authn/area:
    post:
      summary: Move the session of the `tok` cookie into another area
      tags: [Sessions]
      security: []
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/AreaRequest'}}
      responses:
        '200': {$ref: '#/components/responses/AreaReply'}
        default: {$ref: '#/components/responses/Refused'}
  /authn/logout:
    post:
      summary: End the session of a token in the body, the header or a cookie
      tags: [Sessions]
      security: []
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/LogoutRequest'}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /authn/logout-all:
    post:
      summary: End all of that user's sessions
      tags: [Sessions]
      security: []
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/LogoutRequest'}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/tenants/{tenant}/logout:
    parameters: [{$ref: '#/components/parameters/tenant'}]
    post:
      summary: End all of a subject's sessions in a tenant
      tags: [Sessions]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/SubjectLogoutRequest'}}
      responses:
        '200': {$ref: '#/components/responses/SubjectLogoutReply'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/areas:
    get:
      summary: Describe the areas and their transitions
      tags: [Sessions]
      responses:
        '200': {$ref: '#/components/responses/AreaList'}
        default: {$ref: '#/components/responses/Refused'}
  /oauth/token:
    post:
      summary: Refresh (RFC 6749) or exchange (RFC 8693) a token
      tags: [OAuth]
      security: []
      requestBody:
        content:
          application/x-www-form-urlencoded: {schema: {$ref: '#/components/schemas/TokenRequest'}}
      responses:
        '200': {$ref: '#/components/responses/TokenReply'}
        default: {$ref: '#/components/responses/Refused'}
  /oauth/revoke:
    post:
      summary: Revoke a token that the caller holds (RFC 7009)
      tags: [OAuth]
      security: []
      requestBody:
        content:
          application/x-www-form-urlencoded: {schema: {$ref: '#/components/schemas/TokenParameter'}}
      responses:
        '200': {$ref: '#/components/responses/EmptyObject'}
        default: {$ref: '#/components/responses/Refused'}
  /oauth/introspect:
    post:
      summary: Say whether a token is active (RFC 7662)
      tags: [OAuth]
      requestBody:
        content:
          application/x-www-form-urlencoded: {schema: {$ref: '#/components/schemas/TokenParameter'}}
      responses:
        '200': {$ref: '#/components/responses/Introspection'}
        default: {$ref: '#/components/responses/Refused'}
  /oauth/backchannel-logout:
    post:
      summary: Receive an OpenID back-channel logout
      tags: [OAuth]
      security: []
      requestBody:
        content:
          application/x-www-form-urlencoded: {schema: {$ref: '#/components/schemas/BackchannelLogoutRequest'}}
      responses:
        '200': {$ref: '#/components/responses/EmptyObject'}
        default: {$ref: '#/components/responses/Refused'}
  /ssf/events:
    post:
      summary: Receive a CAEP event (RFC 8935)
      tags: [OAuth]
      security: []
      requestBody: {content: {application/secevent+jwt: {schema: {type: string}}}}
      responses:
        '202': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /.well-known/oauth-authorization-server/{path}:
    parameters: [{$ref: '#/components/parameters/path'}]
    get:
      summary: Read the server's metadata (RFC 8414)
      tags: [OAuth]
      security: []
      responses:
        '200': {$ref: '#/components/responses/ServerMetadata'}
        default: {$ref: '#/components/responses/Refused'}
  /.well-known/oauth-authorization-server:
    get:
      summary: Read the server's metadata (RFC 8414)
      tags: [OAuth]
      security: []
      responses:
        '200': {$ref: '#/components/responses/ServerMetadata'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/warrants:
    get:
      summary: List the warrants in force
      tags: [Warrants]
      parameters: [{$ref: '#/components/parameters/list'}]
      responses:
        '200': {$ref: '#/components/responses/WarrantList'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/tenants/{tenant}/warrants:
    parameters: [{$ref: '#/components/parameters/tenant'}]
    get:
      summary: List the warrants in force, within one tenant
      tags: [Warrants]
      parameters: [{$ref: '#/components/parameters/list'}]
      responses:
        '200': {$ref: '#/components/responses/WarrantList'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/warrants/{id}:
    parameters: [{$ref: '#/components/parameters/id'}]
    get:
      summary: Read a warrant
      tags: [Warrants]
      responses:
        '200': {$ref: '#/components/responses/Warrant'}
        default: {$ref: '#/components/responses/Refused'}
    put:
      summary: Issue or replace a warrant
      tags: [Warrants]
      parameters: [{$ref: '#/components/parameters/wait'}]
      requestBody:
        content: {application/json: {schema: {$ref: '#/components/schemas/NewWarrant'}}}
      responses:
        '200': {$ref: '#/components/responses/IssueReply'}
        default: {$ref: '#/components/responses/Refused'}
    delete:
      summary: Lift a warrant
      tags: [Warrants]
      parameters: [{$ref: '#/components/parameters/wait'}]
      responses:
        '200': {$ref: '#/components/responses/LiftReply'}
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/tenants/{tenant}/warrants/{id}:
    parameters: [{$ref: '#/components/parameters/tenant'}, {$ref: '#/components/parameters/id'}]
    get:
      summary: Read a warrant, within one tenant
      tags: [Warrants]
      responses:
        '200': {$ref: '#/components/responses/Warrant'}
        default: {$ref: '#/components/responses/Refused'}
    put:
      summary: Issue or replace a warrant, within one tenant
      tags: [Warrants]
      parameters: [{$ref: '#/components/parameters/wait'}]
      requestBody:
        content: {application/json: {schema: {$ref: '#/components/schemas/NewWarrant'}}}
      responses:
        '200': {$ref: '#/components/responses/IssueReply'}
        default: {$ref: '#/components/responses/Refused'}
    delete:
      summary: Lift a warrant, within one tenant
      tags: [Warrants]
      parameters: [{$ref: '#/components/parameters/wait'}]
      responses:
        '200': {$ref: '#/components/responses/LiftReply'}
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/warrant-preview:
    post:
      summary: Count the live sessions and service tokens that a warrant would catch
      tags: [Warrants]
      requestBody:
        content: {application/json: {schema: {$ref: '#/components/schemas/NewWarrant'}}}
      responses:
        '200': {$ref: '#/components/responses/Preview'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/tenants/{tenant}/warrant-preview:
    parameters: [{$ref: '#/components/parameters/tenant'}]
    post:
      summary: Count the live sessions and service tokens that a warrant would catch, within one tenant
      tags: [Warrants]
      requestBody:
        content: {application/json: {schema: {$ref: '#/components/schemas/NewWarrant'}}}
      responses:
        '200': {$ref: '#/components/responses/Preview'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/warrant-hits:
    get:
      summary: Read each warrant's hits over time
      tags: [Warrants]
      parameters: [{name: query, in: query, explode: true, schema: {$ref: '#/components/schemas/WindowQuery'}}]
      responses:
        '200': {$ref: '#/components/responses/WarrantHits'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/tenants/{tenant}/warrant-hits:
    parameters: [{$ref: '#/components/parameters/tenant'}]
    get:
      summary: Read each warrant's hits over time, within one tenant
      tags: [Warrants]
      parameters: [{name: query, in: query, explode: true, schema: {$ref: '#/components/schemas/WindowQuery'}}]
      responses:
        '200': {$ref: '#/components/responses/WarrantHits'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/revocations:
    post:
      summary: Revoke one token and what was made from it, given whole or by an id
      description: The reply is 200 if it has warnings.
      tags: [Warrants]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/RevokeRequest'}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/users/lock:
    post:
      summary: End all of a user's tokens, and refuse new ones
      description: The right to issue the user's lock as a warrant is enough too.
      tags: [Warrants]
      parameters: [{$ref: '#/components/parameters/wait'}]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/UserRequest'}}
      responses:
        '200': {$ref: '#/components/responses/UserReply'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/users/unlock:
    post:
      summary: Let a locked user log in again
      description: The right to lift the user's lock as a warrant is enough too.
      tags: [Warrants]
      parameters: [{$ref: '#/components/parameters/wait'}]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/UserRequest'}}
      responses:
        '200': {$ref: '#/components/responses/UserReply'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/users/logout:
    post:
      summary: End all of a user's tokens
      description: The right to issue the user's lock as a warrant is enough too.
      tags: [Warrants]
      parameters: [{$ref: '#/components/parameters/wait'}]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/UserRequest'}}
      responses:
        '200': {$ref: '#/components/responses/UserReply'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/explain:
    post:
      summary: Show each check's verdict on a token and a request, changing nothing
      tags: [Warrants]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/ExplainRequest'}}
      responses:
        '200': {$ref: '#/components/responses/ExplainReply'}
        default: {$ref: '#/components/responses/Refused'}
  /.well-known/jwks.json:
    get:
      summary: Read the public keys
      tags: [Keys]
      security: []
      responses:
        '200': {$ref: '#/components/responses/JwkSet'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/keys:
    get:
      summary: Describe the signing keys
      tags: [Keys]
      responses:
        '200': {$ref: '#/components/responses/KeyStatus'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/keys/rotate:
    post:
      summary: Rotate the keys, and with `drop_old` stop every earlier one
      tags: [Keys]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/RotateKeysRequest'}}
      responses:
        '200': {$ref: '#/components/responses/KeyStatus'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/traffic:
    get:
      summary: Read the gates' decisions over time
      tags: [Fleet]
      parameters: [{name: query, in: query, explode: true, schema: {$ref: '#/components/schemas/WindowQuery'}}]
      responses:
        '200': {$ref: '#/components/responses/Traffic'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/events:
    get:
      summary: Stream the security log
      tags: [Fleet]
      parameters: [{name: query, in: query, explode: true, schema: {$ref: '#/components/schemas/EventsQuery'}}]
      responses:
        '200':
          description: Server-sent events. The schema is that of each event's `data`.
          content: {text/event-stream: {schema: {$ref: '#/components/schemas/Event'}}}
        default: {$ref: '#/components/responses/Refused'}
  /v1/gates:
    get:
      summary: List the gates and their lag
      tags: [Fleet]
      responses:
        '200': {$ref: '#/components/responses/GateList'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/feed:
    get:
      summary: Stream the change log to a gate
      tags: [Fleet]
      parameters: [{name: query, in: query, explode: true, schema: {$ref: '#/components/schemas/FeedQuery'}}]
      responses:
        '200': {description: Done., content: {application/x-ndjson: {}, application/octet-stream: {}}}
        default: {$ref: '#/components/responses/Refused'}
  /v1/feed/resolve:
    post:
      summary: Answer a gate about an opaque token, spending a use unless `inspect`
      tags: [Fleet]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/ResolveRequest'}}
      responses:
        '200': {$ref: '#/components/responses/Resolution'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/feed/report:
    post:
      summary: Take a gate's report
      tags: [Fleet]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/Report'}}
      responses:
        '200': {$ref: '#/components/responses/ReportReply'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/create:
    post:
      summary: Create a child token
      tags: [Tokens]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/CreateTokenRequest'}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/create-orphan:
    post:
      summary: Create a token with no parent
      tags: [Tokens]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/CreateTokenRequest'}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/create/{role}:
    parameters: [{$ref: '#/components/parameters/role'}]
    post:
      summary: Create a token by a role
      tags: [Tokens]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/CreateTokenRequest'}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/lookup:
    post:
      summary: Look up a token
      tags: [Tokens]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/TokenSelector'}}
      responses:
        '200': {$ref: '#/components/responses/TokenInfoEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/lookup-accessor:
    post:
      summary: Look up a token by its accessor
      tags: [Tokens]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/TokenSelector'}}
      responses:
        '200': {$ref: '#/components/responses/TokenInfoEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/lookup-self:
    get:
      summary: Look up the caller's token
      tags: [Tokens]
      responses:
        '200': {$ref: '#/components/responses/TokenInfoEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/renew:
    post:
      summary: Renew a token
      tags: [Tokens]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/RenewTokenRequest'}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/renew-accessor:
    post:
      summary: Renew a token by its accessor
      tags: [Tokens]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/RenewTokenRequest'}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/renew-self:
    post:
      summary: Renew the caller's token
      tags: [Tokens]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/RenewTokenRequest'}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/revoke:
    post:
      summary: Revoke a token and its descendants
      tags: [Tokens]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/TokenSelector'}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/revoke-accessor:
    post:
      summary: Revoke a token by its accessor
      tags: [Tokens]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/TokenSelector'}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/revoke-orphan:
    post:
      summary: Revoke a token and free its children
      tags: [Tokens]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/TokenSelector'}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/revoke-self:
    post:
      summary: Revoke the caller's token
      tags: [Tokens]
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/accessors:
    get:
      summary: List every accessor
      tags: [Tokens]
      description: Needs `sudo`.
      parameters: [{$ref: '#/components/parameters/listing'}]
      responses:
        '200': {$ref: '#/components/responses/KeyListEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/roles:
    get:
      summary: List every token role
      tags: [Tokens]
      parameters: [{$ref: '#/components/parameters/listing'}]
      responses:
        '200': {$ref: '#/components/responses/KeyListEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/token/roles/{role}:
    parameters: [{$ref: '#/components/parameters/role'}]
    get:
      summary: Read a token role
      tags: [Tokens]
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Create or change a token role
      tags: [Tokens]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                allowed_policies: {$ref: '#/components/schemas/TextList'}
                allowed_policies_glob: {$ref: '#/components/schemas/TextList'}
                disallowed_policies: {$ref: '#/components/schemas/TextList'}
                disallowed_policies_glob: {$ref: '#/components/schemas/TextList'}
                allowed_entity_aliases: {$ref: '#/components/schemas/TextList'}
                orphan: {type: boolean}
                renewable: {type: boolean}
                path_suffix: {type: string}
                token_period: {$ref: '#/components/schemas/Duration'}
                token_explicit_max_ttl: {$ref: '#/components/schemas/Duration'}
                token_bound_cidrs: {$ref: '#/components/schemas/TextList'}
                token_num_uses: {type: integer}
                token_no_default_policy: {type: boolean}
                token_type: {type: string}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
    delete:
      summary: Delete a token role
      tags: [Tokens]
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/approle/login:
    post:
      summary: Log in with a role id and a secret id
      tags: [Logins]
      security: []
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/AppRoleLoginRequest'}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/approle/role:
    get:
      summary: List every AppRole
      tags: [Logins]
      parameters: [{$ref: '#/components/parameters/listing'}]
      responses:
        '200': {$ref: '#/components/responses/KeyListEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/approle/role/{role}:
    parameters: [{$ref: '#/components/parameters/role'}]
    get:
      summary: Read an AppRole
      tags: [Logins]
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Create or change an AppRole
      tags: [Logins]
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/TokenSettings'
              type: object
              properties:
                role_id: {type: string}
                bind_secret_id: {type: boolean}
                secret_id_ttl: {$ref: '#/components/schemas/Duration'}
                secret_id_num_uses: {type: integer}
                secret_id_bound_cidrs: {$ref: '#/components/schemas/TextList'}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
    delete:
      summary: Delete an AppRole
      tags: [Logins]
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/approle/role/{role}/role-id:
    parameters: [{$ref: '#/components/parameters/role'}]
    get:
      summary: Read a role's id
      tags: [Logins]
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Set a role's id
      tags: [Logins]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [role_id]
              properties: {role_id: {type: string}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/approle/role/{role}/secret-id:
    parameters: [{$ref: '#/components/parameters/role'}]
    get:
      summary: List the accessors of a role's secret ids
      tags: [Logins]
      parameters: [{$ref: '#/components/parameters/listing'}]
      responses:
        '200': {$ref: '#/components/responses/KeyListEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Make a secret id
      tags: [Logins]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                metadata: {type: object}
                ttl: {$ref: '#/components/schemas/Duration'}
                num_uses: {type: integer}
                cidr_list: {$ref: '#/components/schemas/TextList'}
                token_bound_cidrs: {$ref: '#/components/schemas/TextList'}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/approle/role/{role}/custom-secret-id:
    parameters: [{$ref: '#/components/parameters/role'}]
    post:
      summary: Add a chosen secret id
      tags: [Logins]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [secret_id]
              properties:
                secret_id: {type: string}
                metadata: {type: object}
                ttl: {$ref: '#/components/schemas/Duration'}
                num_uses: {type: integer}
                cidr_list: {$ref: '#/components/schemas/TextList'}
                token_bound_cidrs: {$ref: '#/components/schemas/TextList'}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/approle/role/{role}/secret-id/lookup:
    parameters: [{$ref: '#/components/parameters/role'}]
    post:
      summary: Look up a secret id
      tags: [Logins]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [secret_id]
              properties: {secret_id: {type: string}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/approle/role/{role}/secret-id/destroy:
    parameters: [{$ref: '#/components/parameters/role'}]
    post:
      summary: Destroy a secret id
      tags: [Logins]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [secret_id]
              properties: {secret_id: {type: string}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/approle/role/{role}/secret-id-accessor/lookup:
    parameters: [{$ref: '#/components/parameters/role'}]
    post:
      summary: Look up a secret id by its accessor
      tags: [Logins]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [secret_id_accessor]
              properties: {secret_id_accessor: {type: string}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/approle/role/{role}/secret-id-accessor/destroy:
    parameters: [{$ref: '#/components/parameters/role'}]
    post:
      summary: Destroy a secret id by its accessor
      tags: [Logins]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [secret_id_accessor]
              properties: {secret_id_accessor: {type: string}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/jwt/login:
    post:
      summary: Log in with an outside JWT
      tags: [Logins]
      security: []
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/JwtLoginRequest'}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/jwt/config:
    get:
      summary: Read how outside JWTs are verified
      tags: [Logins]
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Set how outside JWTs are verified
      tags: [Logins]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                jwt_validation_pubkeys: {$ref: '#/components/schemas/TextList'}
                jwks_url: {type: string}
                jwks_ca_pem: {type: string}
                oidc_discovery_url: {type: string}
                oidc_discovery_ca_pem: {type: string}
                jwt_supported_algs: {$ref: '#/components/schemas/TextList'}
                bound_issuer: {type: string}
                default_role: {type: string}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/jwt/role:
    get:
      summary: List every JWT login role
      tags: [Logins]
      parameters: [{$ref: '#/components/parameters/listing'}]
      responses:
        '200': {$ref: '#/components/responses/KeyListEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/jwt/role/{role}:
    parameters: [{$ref: '#/components/parameters/role'}]
    get:
      summary: Read a JWT login role
      tags: [Logins]
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Create or change a JWT login role
      tags: [Logins]
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/TokenSettings'
              type: object
              properties:
                role_type: {type: string}
                user_claim: {type: string}
                bound_audiences: {$ref: '#/components/schemas/TextList'}
                bound_subject: {type: string}
                bound_claims: {type: object}
                bound_claims_type: {enum: [string, glob]}
                claim_mappings: {type: object}
                clock_skew_leeway: {$ref: '#/components/schemas/Duration'}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
    delete:
      summary: Delete a JWT login role
      tags: [Logins]
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/userpass/login/{user}:
    parameters: [{$ref: '#/components/parameters/user'}]
    post:
      summary: Log in with a password
      tags: [Logins]
      security: []
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/UserpassLoginRequest'}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/userpass/users:
    get:
      summary: List every user
      tags: [Logins]
      parameters: [{$ref: '#/components/parameters/listing'}]
      responses:
        '200': {$ref: '#/components/responses/KeyListEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/userpass/users/{user}:
    parameters: [{$ref: '#/components/parameters/user'}]
    get:
      summary: Read a user
      tags: [Logins]
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Create or change a user
      tags: [Logins]
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/TokenSettings'
              type: object
              properties: {password: {type: string}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
    delete:
      summary: Delete a user
      tags: [Logins]
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/userpass/users/{user}/password:
    parameters: [{$ref: '#/components/parameters/user'}]
    post:
      summary: Change a user's password
      tags: [Logins]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [password]
              properties: {password: {type: string}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/auth/userpass/users/{user}/policies:
    parameters: [{$ref: '#/components/parameters/user'}]
    post:
      summary: Change a user's policies
      tags: [Logins]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties: {token_policies: {$ref: '#/components/schemas/TextList'}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/auth:
    get:
      summary: List the login mounts
      tags: [Logins]
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/auth/{mount}:
    parameters: [{$ref: '#/components/parameters/mount'}]
    post:
      summary: Mount a login method
      tags: [Logins]
      description: Needs `sudo`.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [type]
              properties:
                type: {enum: [approle, jwt, userpass]}
                description: {type: string}
                config: {type: object}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
    delete:
      summary: Remove a login mount and revoke its tokens
      tags: [Logins]
      description: Needs `sudo`.
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/auth/{mount}/tune:
    parameters: [{$ref: '#/components/parameters/mount'}]
    get:
      summary: Read a login mount's lifetimes
      tags: [Logins]
      description: Needs `sudo`.
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Set a login mount's lifetimes
      tags: [Logins]
      description: Needs `sudo`.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                default_lease_ttl: {$ref: '#/components/schemas/Duration'}
                max_lease_ttl: {$ref: '#/components/schemas/Duration'}
                description: {type: string}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/jwt/roles:
    get:
      summary: List every JWT secret role
      tags: [Secrets]
      parameters: [{$ref: '#/components/parameters/listing'}]
      responses:
        '200': {$ref: '#/components/responses/KeyListEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/jwt/roles/{role}:
    parameters: [{$ref: '#/components/parameters/role'}]
    get:
      summary: Read a JWT secret role
      tags: [Secrets]
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Create or change a JWT secret role
      tags: [Secrets]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                audience: {$ref: '#/components/schemas/TextList'}
                subject: {type: string}
                tenant: {type: string}
                scopes: {$ref: '#/components/schemas/TextList'}
                claims: {type: object}
                bound_cidrs: {$ref: '#/components/schemas/TextList'}
                ttl: {$ref: '#/components/schemas/Duration'}
                max_ttl: {$ref: '#/components/schemas/Duration'}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
    delete:
      summary: Delete a JWT secret role
      tags: [Secrets]
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/jwt/creds/{role}:
    parameters: [{$ref: '#/components/parameters/role'}]
    get:
      summary: Lease a signed JWT
      tags: [Secrets]
      parameters: [{name: ttl, in: query, schema: {$ref: '#/components/schemas/Duration'}}]
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Lease a signed JWT
      tags: [Secrets]
      requestBody:
        content:
          application/json:
            schema: {type: object, properties: {ttl: {$ref: '#/components/schemas/Duration'}}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/mounts/jwt/tune:
    get:
      summary: Read the lifetimes of leased JWTs
      tags: [Secrets]
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Set the lifetimes of leased JWTs
      tags: [Secrets]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                default_lease_ttl: {$ref: '#/components/schemas/Duration'}
                max_lease_ttl: {$ref: '#/components/schemas/Duration'}
                description: {type: string}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/cubbyhole/{path}:
    parameters: [{$ref: '#/components/parameters/path'}]
    get:
      summary: Read from the caller's cubbyhole, or list a folder of it
      tags: [Secrets]
      parameters: [{$ref: '#/components/parameters/list'}]
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Write to the caller's cubbyhole
      tags: [Secrets]
      requestBody: {content: {application/json: {schema: {type: object}}}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
    delete:
      summary: Delete from the caller's cubbyhole
      tags: [Secrets]
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/cubbyhole:
    get:
      summary: Read from the caller's cubbyhole, or list a folder of it
      tags: [Secrets]
      parameters: [{$ref: '#/components/parameters/list'}]
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/leases/lookup:
    post:
      summary: Look up a lease
      tags: [Leases]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/LeaseLookupRequest'}}
      responses:
        '200': {$ref: '#/components/responses/LeaseInfoEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
    get:
      summary: List one level of lease ids
      tags: [Leases]
      description: Needs `sudo`.
      parameters: [{$ref: '#/components/parameters/listing'}]
      responses:
        '200': {$ref: '#/components/responses/KeyListEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/leases/lookup/{prefix}:
    parameters: [{$ref: '#/components/parameters/prefix'}]
    get:
      summary: List one level of lease ids
      tags: [Leases]
      description: Needs `sudo`.
      parameters: [{$ref: '#/components/parameters/listing'}]
      responses:
        '200': {$ref: '#/components/responses/KeyListEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/leases/search:
    get:
      summary: Search sessions, tokens and secrets, a page at a time
      tags: [Leases]
      description: Needs `sudo`.
      parameters: [{name: query, in: query, explode: true, schema: {$ref: '#/components/schemas/LeaseSearchQuery'}}]
      responses:
        '200': {$ref: '#/components/responses/LeasePage'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/leases/renew/{lease}:
    parameters: [{$ref: '#/components/parameters/lease'}]
    post:
      summary: Renew a lease, named in the path or the body
      tags: [Leases]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/LeaseRenewRequest'}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/leases/renew:
    post:
      summary: Renew a lease, named in the path or the body
      tags: [Leases]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/LeaseRenewRequest'}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/leases/revoke/{lease}:
    parameters: [{$ref: '#/components/parameters/lease'}]
    post:
      summary: Revoke a lease, named in the path or the body
      tags: [Leases]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/LeaseRevokeRequest'}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        '202': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/leases/revoke:
    post:
      summary: Revoke a lease, named in the path or the body
      tags: [Leases]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/LeaseRevokeRequest'}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        '202': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/leases/revoke-prefix/{prefix}:
    parameters: [{$ref: '#/components/parameters/prefix'}]
    post:
      summary: Revoke every lease under a prefix
      tags: [Leases]
      description: Needs `sudo`.
      requestBody:
        content:
          application/json: {schema: {type: object, properties: {sync: {type: boolean}}}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        '204': {$ref: '#/components/responses/Empty'}
        '202': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/leases/revoke-force/{prefix}:
    parameters: [{$ref: '#/components/parameters/prefix'}]
    post:
      summary: The same as `revoke-prefix`
      tags: [Leases]
      description: Needs `sudo`.
      requestBody:
        content:
          application/json: {schema: {type: object, properties: {sync: {type: boolean}}}}
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        '204': {$ref: '#/components/responses/Empty'}
        '202': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/long-lived:
    get:
      summary: List the holders of tokens that outlast the lifetime policy
      tags: [Leases]
      description: Needs `sudo`.
      responses:
        '200': {$ref: '#/components/responses/LongLivedReportEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Apply the lifetime policy to those tokens
      tags: [Leases]
      description: Needs `sudo`.
      responses:
        '200': {$ref: '#/components/responses/LongLivedReportEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/capabilities:
    post:
      summary: Say what a token may do on paths
      tags: [Policies]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/CapabilitiesRequest'}}
      responses:
        '200': {$ref: '#/components/responses/CapabilitiesEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/capabilities-accessor:
    post:
      summary: Say what an accessor's token may do on paths
      tags: [Policies]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/CapabilitiesRequest'}}
      responses:
        '200': {$ref: '#/components/responses/CapabilitiesEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/capabilities-self:
    post:
      summary: Say what the caller may do on paths
      tags: [Policies]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/CapabilitiesRequest'}}
      responses:
        '200': {$ref: '#/components/responses/CapabilitiesEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/policies/acl:
    get:
      summary: List every policy
      tags: [Policies]
      parameters: [{$ref: '#/components/parameters/listing'}]
      responses:
        '200': {$ref: '#/components/responses/KeyListEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/policies/acl/{policy}:
    parameters: [{$ref: '#/components/parameters/policy'}]
    get:
      summary: Read a policy
      tags: [Policies]
      responses:
        '200': {$ref: '#/components/responses/PolicyEnvelope'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Create or change a policy
      tags: [Policies]
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/WritePolicyRequest'}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
    delete:
      summary: Delete a policy
      tags: [Policies]
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/policy:
    get:
      summary: List the policies, in the older form
      tags: [Policies]
      parameters: [{$ref: '#/components/parameters/list'}]
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/policy/{policy}:
    parameters: [{$ref: '#/components/parameters/policy'}]
    get:
      summary: Read a policy, in the older form
      tags: [Policies]
      responses:
        '200': {$ref: '#/components/responses/Envelope'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Write a policy, in the older form
      tags: [Policies]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties: {policy: {type: string}, rules: {type: string}}
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
    delete:
      summary: Delete a policy, in the older form
      tags: [Policies]
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/generate-root/attempt:
    get:
      summary: Read the progress towards a root token
      tags: [System]
      security: []
      responses:
        '200': {$ref: '#/components/responses/AttemptStatus'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Begin collecting key shares for a root token
      tags: [System]
      security: []
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/BeginAttemptRequest'}}
      responses:
        '200': {$ref: '#/components/responses/AttemptStatus'}
        default: {$ref: '#/components/responses/Refused'}
    delete:
      summary: Cancel the attempt at a root token
      tags: [System]
      security: []
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/generate-root/update:
    post:
      summary: Give a key share towards a root token
      tags: [System]
      security: []
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/KeyShareRequest'}}
      responses:
        '200': {$ref: '#/components/responses/AttemptStatus'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/generate-recovery-token/attempt:
    get:
      summary: Read the progress towards a recovery token
      tags: [System]
      security: []
      responses:
        '200': {$ref: '#/components/responses/AttemptStatus'}
        default: {$ref: '#/components/responses/Refused'}
    post:
      summary: Begin collecting key shares for a recovery token
      tags: [System]
      security: []
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/BeginAttemptRequest'}}
      responses:
        '200': {$ref: '#/components/responses/AttemptStatus'}
        default: {$ref: '#/components/responses/Refused'}
    delete:
      summary: Cancel the attempt at a recovery token
      tags: [System]
      security: []
      responses:
        '204': {$ref: '#/components/responses/Empty'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/generate-recovery-token/update:
    post:
      summary: Give a key share towards a recovery token
      tags: [System]
      security: []
      requestBody:
        content:
          application/json: {schema: {$ref: '#/components/schemas/KeyShareRequest'}}
      responses:
        '200': {$ref: '#/components/responses/AttemptStatus'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/health:
    get:
      summary: Say whether the authority is healthy
      tags: [System]
      security: []
      responses:
        '200': {$ref: '#/components/responses/SystemStatus'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/init:
    get:
      summary: Say whether the store is initialised
      tags: [System]
      security: []
      responses:
        '200': {$ref: '#/components/responses/SystemStatus'}
        default: {$ref: '#/components/responses/Refused'}
  /v1/sys/seal-status:
    get:
      summary: Read the status in the form of Vault's seal status
      tags: [System]
      security: []
      responses:
        '200': {$ref: '#/components/responses/SystemStatus'}
        default: {$ref: '#/components/responses/Refused'}
  /ui/{file}:
    parameters: [{$ref: '#/components/parameters/file'}]
    get:
      summary: Serve a file of the console
      tags: [System]
      security: []
      responses:
        '200': {description: Done., content: {'*/*': {}}}
        default: {$ref: '#/components/responses/Refused'}
  /authn/session.js:
    get:
      summary: Serve the browser module for silent refresh
      tags: [System]
      security: []
      responses:
        '200': {description: Done., content: {text/javascript: {}}}
        default: {$ref: '#/components/responses/Refused'}
  /openapi.yaml:
    get:
      summary: Serve this document
      tags: [System]
      security: []
      responses:
        '200': {description: Done., content: {application/yaml: {}}}
        default: {$ref: '#/components/responses/Refused'}
components:
  securitySchemes:
    bearer: {type: http, scheme: bearer}
    header: {type: apiKey, in: header, name: X-Vault-Token}
  parameters:
    list:
      name: list
      in: query
      description: Lists. The method `LIST` does the same.
      schema: {type: boolean}
    listing:
      name: list
      in: query
      required: true
      description: The method `LIST` needs no parameter.
      schema: {const: true}
    wait:
      name: wait
      in: query
      description: How long to wait for every gate to confirm, up to a minute.
      schema: {$ref: '#/components/schemas/Duration'}
    tenant: {name: tenant, in: path, required: true, schema: {type: string}}
    path:
      name: path
      in: path
      required: true
      schema: {type: string}
      description: May hold slashes.
    id: {name: id, in: path, required: true, schema: {type: string}}
    role: {name: role, in: path, required: true, schema: {type: string}}
    user: {name: user, in: path, required: true, schema: {type: string}}
    mount: {name: mount, in: path, required: true, schema: {type: string}}
    prefix:
      name: prefix
      in: path
      required: true
      schema: {type: string}
      description: May hold slashes.
    lease:
      name: lease
      in: path
      required: true
      schema: {type: string}
      description: May hold slashes.
    policy: {name: policy, in: path, required: true, schema: {type: string}}
    file:
      name: file
      in: path
      required: true
      schema: {type: string}
      description: May hold slashes.
  responses:
    Empty: {description: Done.}
    Refused:
      description: Refused.
      content: {application/json: {schema: {$ref: '#/components/schemas/ErrorReply'}}}
    AreaReply:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/AreaReply'}}}
    AreaList:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/AreaList'}}}
    AttemptStatus:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/AttemptStatus'}}}
    CapabilitiesEnvelope:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/CapabilitiesEnvelope'}}}
    EmptyObject:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/Empty'}}}
    Envelope:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/AnyDataEnvelope'}}}
    ExplainReply:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/ExplainReply'}}}
    GateList:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/GateList'}}}
    Introspection:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/Introspection'}}}
    IssueReply:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/IssueReply'}}}
    JwkSet:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/JwkSet'}}}
    KeyListEnvelope:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/KeyListEnvelope'}}}
    KeyStatus:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/KeyStatus'}}}
    LeaseInfoEnvelope:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/LeaseInfoEnvelope'}}}
    LeasePage:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/LeasePage'}}}
    LiftReply:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/LiftReply'}}}
    LongLivedReportEnvelope:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/LongLivedReportEnvelope'}}}
    PolicyEnvelope:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/PolicyEnvelope'}}}
    Preview:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/Preview'}}}
    ReportReply:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/ReportReply'}}}
    Resolution:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/Resolution'}}}
    ServerMetadata:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/ServerMetadata'}}}
    SubjectLogoutReply:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/SubjectLogoutReply'}}}
    SystemStatus:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/SystemStatus'}}}
    TokenInfoEnvelope:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/TokenInfoEnvelope'}}}
    TokenPair:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/TokenPair'}}}
    TokenReply:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/TokenReply'}}}
    Traffic:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/Traffic'}}}
    UserReply:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/UserReply'}}}
    Warrant:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/Warrant'}}}
    WarrantHits:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/WarrantHits'}}}
    WarrantList:
      description: Done.
      content: {application/json: {schema: {$ref: '#/components/schemas/WarrantList'}}}
  schemas:
    Values:
      type: [string, number, boolean, array]
      description: One value, or a list of which any will do. Compared as text.
    Match:
      type: object
      properties:
        subject: {$ref: '#/components/schemas/Values'}
        tenant: {$ref: '#/components/schemas/Values'}
        email: {$ref: '#/components/schemas/Values'}
        email_domain: {$ref: '#/components/schemas/Values'}
        issuer: {$ref: '#/components/schemas/Values'}
        token_id: {$ref: '#/components/schemas/Values'}
        session: {$ref: '#/components/schemas/Values'}
        scope: {$ref: '#/components/schemas/Values'}
        without_claim: {$ref: '#/components/schemas/Values'}
        issued_before: {$ref: '#/components/schemas/Values'}
        issued_after: {$ref: '#/components/schemas/Values'}
        ip: {$ref: '#/components/schemas/Values'}
        method: {$ref: '#/components/schemas/Values'}
        path: {$ref: '#/components/schemas/Values'}
        status: {$ref: '#/components/schemas/Values'}
        claims: {type: object, additionalProperties: {$ref: '#/components/schemas/Values'}}
        outside_hours: {$ref: '#/components/schemas/Hours'}
        threshold: {$ref: '#/components/schemas/Threshold'}
        all: {type: array, items: {$ref: '#/components/schemas/Match'}}
        any: {type: array, items: {$ref: '#/components/schemas/Match'}}
        not: {$ref: '#/components/schemas/Match'}
        everything: {type: boolean}
      minProperties: 1
      additionalProperties: false
      description: Every key must hold.
    Hours:
      type: object
      required: [timezone]
      properties:
        days: {$ref: '#/components/schemas/Values'}
        from: {type: string}
        to: {type: string}
        timezone: {type: string}
    Threshold:
      type: object
      required: [count, within]
      properties:
        count: {$ref: '#/components/schemas/Values'}
        within: {$ref: '#/components/schemas/Duration'}
    TokenSettings:
      type: object
      properties:
        token_policies: {$ref: '#/components/schemas/TextList'}
        token_ttl: {$ref: '#/components/schemas/Duration'}
        token_max_ttl: {$ref: '#/components/schemas/Duration'}
        token_explicit_max_ttl: {$ref: '#/components/schemas/Duration'}
        token_period: {$ref: '#/components/schemas/Duration'}
        token_num_uses: {type: integer}
        token_bound_cidrs: {$ref: '#/components/schemas/TextList'}
        token_no_default_policy: {type: boolean}
        token_type: {type: string}
        tenant: {type: string}
    # The schemas below are generated from the types in src/api_types/.
