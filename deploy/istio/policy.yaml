# Makes a workload's sidecar ask the gate. An example: it has not been run against Istio.
#   kubectl apply -f policy.yaml

apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: bailiff
  namespace: orders
spec:
  selector:
    matchLabels: {app: orders}
  action: CUSTOM
  provider: {name: bailiff}
  # Every request. On a path left out here, nothing would remove a client's identity headers, so
  # make it a `public` route of the gate instead.
  rules:
    - {}
