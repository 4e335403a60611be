{{- range $name := include "bailiff.parts" . | fromJsonArray }}
{{- $part := dict "root" $ "part" $name }}
{{- $own := get $.Values $name }}
{{- /* A budget for the embedded store's one pod would either do nothing or block a node's drain. */}}
{{- if and $own.podDisruptionBudget.enabled (or (eq $name "gate") $own.postgres.urlSecret) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "bailiff.part.metadata" $part | nindent 2 }}
spec:
  maxUnavailable: {{ $own.podDisruptionBudget.maxUnavailable }}
  {{- /* A pod that is not ready serves nobody, and must not block a node's drain. */}}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "bailiff.part.selectorLabels" $part | nindent 6 }}
{{- end }}
{{- end }}
