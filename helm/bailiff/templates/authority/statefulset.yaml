{{- $authority := .Values.authority }}
{{- $part := dict "root" $ "part" "authority" }}
{{- if and $authority.enabled (not $authority.postgres.urlSecret) }}
{{- /* A new volume belongs to root. */}}
{{- $group := dict "fsGroup" (dig "runAsGroup" 65532 (.Values.securityContext | default dict) | int) "fsGroupChangePolicy" "OnRootMismatch" }}
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "bailiff.part.metadata" $part | nindent 2 }}
spec:
  replicas: {{ kindIs "invalid" $authority.replicas | ternary 1 $authority.replicas }}
  serviceName: {{ include "bailiff.authority.name" . }}
  {{- /* Under OrderedReady, a pod that refuses a bad config would block the upgrade with the fix. */}}
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "bailiff.part.selectorLabels" $part | nindent 6 }}
  template: {{- include "bailiff.part.pod" (dict "root" $ "part" "authority" "securityContext" $group) | nindent 4 }}
  {{- with $authority.persistence }}
  {{- if not .existingClaim }}
  volumeClaimTemplates:
    {{- /* No labels: a claim template can't be changed later, and the labels change with each version. */}}
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote .size }}}
  {{- end }}
  {{- end }}
{{- end }}
