# The top level holds what every part of a release shares; `gate` and `authority` hold their own.

nameOverride: ""
fullnameOverride: ""
commonLabels: {}

image:
  # No image is published. Build the Dockerfile, push it, and name it here.
  repository: bailiff
  # Default: the chart's appVersion.
  tag: ""
  # If set, the digest is used instead of the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# These settings meet the `restricted` Pod Security Standard. The container's settings meet it
# without the pod's settings, because a sidecar runs in a pod that this chart doesn't write.
podSecurityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}

# `warrants` and `revocations` each take a file's text, or the name of a ConfigMap of such files.
# The value is text because Helm would turn `subject: 007` into 7 and `tenant: no` into false, and
# the warrant would then match nothing.
warrants:
  text: ""
  # Only its keys that end in .yaml, .yml or .json are read.
  existingConfigMap: ""
revocations:
  text: ""
  existingConfigMap: ""

# Mounted at /etc/bailiff/keys. Give the name of a Secret, or file names and their text.
keys:
  existingSecret: ""
  files: {}

gate:
  # `sidecar` makes only the ConfigMaps and the Secret, for a parent chart that includes
  # `bailiff.sidecar` in its own pods. `none` leaves only the authority.
  mode: deployment

  # Any part of Bailiff's config except the listeners, the file lists, `follow`, `state_dir` and
  # `shutdown`.
  config:
    # With no issuer and no authority, the gate refuses every token.
    issuers: []
    # - issuer: https://login.example
    #   audiences: [orders]
    #   jwks_file: /etc/bailiff/keys/jwks.json
    # With no CPU limit, Bailiff's own default would be a thread for each core of the node.
    workers: 2

  follow:
    # A Secret whose `token` has the policy `gate`. Setting it makes the gates follow an authority.
    # The chart's notes show how to make the Secret.
    tokenSecret: ""
    # Default: this release's authority.
    urls: []
    # A Secret whose `ca.crt` verifies the authority. Default: `authority.tlsSecret`, or with
    # `urls` the image's roots.
    caSecret: ""
    # Set this only if the network encrypts traffic. An attacker who can change the feed can make
    # the gates accept any token.
    allowHttp: false
    # Default: the authority's audience.
    audiences: []
    # A gate that is disconnected for this long is not ready, and refuses every token. With `never`,
    # a disconnected gate keeps deciding from memory.
    maxStale: 5m

  # "::" on an IPv6 or dual-stack cluster.
  listenAddress: 0.0.0.0
  proxy:
    # Turns the proxy on, as in http://orders:3000.
    upstream: ""
    port: 8080
    # A kubernetes.io/tls Secret, to serve HTTPS.
    tlsSecret: ""
    # The Service port's appProtocol. Default: http, or https with a tlsSecret.
    appProtocol: ""
    # More keys for `proxy` in the config: `upstream_tls` and `via`.
    config: {}
  # Decision-only listeners, by protocol: envoy-grpc, envoy-http, nginx or forward-auth.
  # With no checks and no upstream, the gate answers envoy-http on 8081.
  checks: {}
  #   envoy-grpc: {port: 8081, tlsSecret: gate-tls}
  #   envoy-http: {port: 8082, pathPrefix: /check}
  #   nginx: {port: 8083, loopback: true}   # for a proxy in the same pod
  ops:
    port: 9090

  # The pod's termination grace is the sum of these two, plus five seconds.
  shutdown:
    delaySeconds: 5
    drainSeconds: 20

  # Interceptions are kept in an emptyDir. Without an authority, each pod has its own interceptions,
  # and loses them when the pod is replaced. A following gate also keeps its feed state there.
  state:
    sizeLimit: 1Gi
    # Sidecar only: a volume of your pod to use instead, such as a StatefulSet's claim.
    existingVolume: ""

  resources:
    requests: {cpu: 100m, memory: 128Mi}
    # No CPU limit, as throttling would delay every request. The memory limit suits the default
    # settings and short lists. "Sizing a gate" in docs/operations.md has the formula.
    limits: {memory: 512Mi}

  # Timings only. Startup asks /healthz, so that an identity provider's outage restarts nothing.
  startupProbe: {periodSeconds: 1, timeoutSeconds: 3, failureThreshold: 120}
  livenessProbe: {periodSeconds: 10, timeoutSeconds: 3, failureThreshold: 3}
  readinessProbe: {periodSeconds: 3, timeoutSeconds: 3, failureThreshold: 2}

  # For `${NAME}` in the config, and HTTPS_PROXY.
  env: []
  envFrom: []
  extraVolumes: []
  extraVolumeMounts: []

  # The rest applies only to `mode: deployment`.

  replicas: 2
  podLabels: {}
  podAnnotations: {}
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  affinity: {}
  # Default: spread over nodes and zones where possible.
  topologySpreadConstraints: []

  # The gate needs no permissions, and gets no API token.
  serviceAccount:
    create: true
    name: ""
    annotations: {}

  service:
    type: ClusterIP
    annotations: {}
    # `Local` keeps the client's address on a NodePort or a LoadBalancer.
    externalTrafficPolicy: ""

  podDisruptionBudget:
    enabled: true
    maxUnavailable: 1

  autoscaling:
    enabled: false
    minReplicas: 2
    maxReplicas: 10
    targetCPUUtilizationPercentage: 75

  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}

  networkPolicy:
    enabled: false
    # Who may reach the proxy and the checks. An empty list admits nobody.
    from:
      - podSelector: {}
    # Who may reach the ops port. The kubelet's probes need no entry.
    metricsFrom: []
    # If there are any rules, they must allow DNS, the upstream, the issuers and `follow.urls`.
    egress: []

# Settings with no comment here work like the gate's settings of the same name.
authority:
  enabled: false

  # The config's `authority` section, except `listen`, `tls`, `store` and `seal_key_file`.
  settings: {}
  #   issuer: https://auth.example
  #   audience: orders
  # The top level of its config: `issuers`, `trusted_proxies`, `tokens`, `audit`, `log`, `workers`,
  # `limits` and `timeouts`. The gate's issuers are not copied, because their tokens could then be
  # exchanged for sessions.
  config:
    workers: 2

  listenAddress: 0.0.0.0
  port: 8200
  # A kubernetes.io/tls Secret, valid for NAME-authority.NAMESPACE.svc.
  tlsSecret: ""
  ops:
    port: 9090

  # A Secret whose `seal.key` has 32 or more random bytes. The store opens only with the key that it
  # was made with. Without this Secret, the embedded store makes a key and keeps it on its volume.
  sealKeySecret: ""

  # The embedded store's volume. It stays when you uninstall the release.
  persistence:
    size: 8Gi
    storageClass: ""
    existingClaim: ""

  postgres:
    # A Secret that holds a postgres:// URL. If set, PostgreSQL replaces the embedded store.
    urlSecret: ""
    urlKey: url
    # A Secret with the server's `ca.crt`. Put sslrootcert=/etc/bailiff/postgres/ca.crt in the URL.
    caSecret: ""

  # Default: 1 with the embedded store, which can't have more, and 2 with PostgreSQL.
  replicas: null

  shutdown:
    delaySeconds: 5
    drainSeconds: 20

  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 1Gi}

  # Nothing listens until the store is migrated and read. Readiness doesn't wait for `operator init`.
  startupProbe: {periodSeconds: 1, timeoutSeconds: 3, failureThreshold: 300}
  livenessProbe: {periodSeconds: 10, timeoutSeconds: 3, failureThreshold: 3}
  readinessProbe: {periodSeconds: 3, timeoutSeconds: 3, failureThreshold: 2}

  env: []
  envFrom: []
  extraVolumes: []
  extraVolumeMounts: []

  podLabels: {}
  podAnnotations: {}
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  affinity: {}
  topologySpreadConstraints: []

  serviceAccount:
    create: true
    name: ""
    annotations: {}

  service:
    # Any other type needs a tlsSecret.
    type: ClusterIP
    annotations: {}
    externalTrafficPolicy: ""

  # Only with PostgreSQL.
  podDisruptionBudget:
    enabled: true
    maxUnavailable: 1

  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}

  networkPolicy:
    enabled: false
    # Who may reach the API, in addition to this release's gate Deployment.
    from:
      - podSelector: {}
    metricsFrom: []
    # If there are any rules, they must allow DNS, PostgreSQL and the issuers.
    egress: []
