{{- $bailiff := .Subcharts.bailiff }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: orders
      app.kubernetes.io/instance: {{ .Release.Name }}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: orders
        app.kubernetes.io/instance: {{ .Release.Name }}
      annotations:
        {{- include "bailiff.sidecar.annotations" $bailiff | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      # 30 seconds for the app, plus the gate's own time to shut down.
      terminationGracePeriodSeconds: {{ include "bailiff.sidecar.graceSeconds" $bailiff | add 30 }}
      initContainers:
        {{- include "bailiff.sidecar" $bailiff | nindent 8 }}
      containers:
        - name: orders
          image: {{ .Values.image | quote }}
          # The kubelet can't reach the app's loopback port, so it asks through a public route.
          readinessProbe:
            httpGet:
              path: /health
              port: {{ $bailiff.Values.gate.proxy.port }}
          # Keeps serving until the pod has left the Service's endpoints.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 256Mi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
      volumes:
        {{- include "bailiff.sidecar.volumes" $bailiff | nindent 8 }}
