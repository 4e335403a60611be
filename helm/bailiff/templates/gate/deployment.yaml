{{- $gate := .Values.gate }}
{{- if eq $gate.mode "deployment" }}
{{- $part := dict "root" $ "part" "gate" }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "bailiff.part.metadata" $part | nindent 2 }}
spec:
  {{- if not $gate.autoscaling.enabled }}
  replicas: {{ $gate.replicas }}
  {{- end }}
  strategy:
    type: RollingUpdate
    {{- /* A pod that refuses a bad config then never replaces a working pod. */}}
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
  selector:
    matchLabels: {{- include "bailiff.part.selectorLabels" $part | nindent 6 }}
  template: {{- include "bailiff.part.pod" $part | nindent 4 }}
{{- end }}
