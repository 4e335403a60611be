{{- range $name := include "bailiff.parts" . | fromJsonArray }}
{{- $part := dict "root" $ "part" $name }}
{{- $own := get $.Values $name }}
{{- $policy := $own.networkPolicy }}
{{- if $policy.enabled }}
{{- $from := $policy.from }}
{{- $egress := $policy.egress }}
{{- /* The chart's policies never disconnect a release's gates from its authority. */}}
{{- if and $.Values.authority.enabled (eq $.Values.gate.mode "deployment") }}
  {{- $other := dict "root" $ "part" (eq $name "gate" | ternary "authority" "gate") }}
  {{- $peer := dict "podSelector" (dict "matchLabels" (include "bailiff.part.selectorLabels" $other | fromYaml)) }}
  {{- if eq $name "authority" }}
    {{- $from = append $from $peer }}
  {{- else if $egress }}
    {{- $egress = append $egress (dict "to" (list $peer) "ports" (list (dict "port" (int $.Values.authority.port)))) }}
  {{- end }}
{{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "bailiff.part.metadata" $part | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "bailiff.part.selectorLabels" $part | nindent 6 }}
  policyTypes: [Ingress{{ if $egress }}, Egress{{ end }}]
  {{- /* A rule with an empty `from` would admit everyone, so such a rule is left out. */}}
  {{- if or $from $policy.metricsFrom }}
  ingress:
    {{- with $from }}
    - from: {{- toYaml . | nindent 8 }}
      ports:
        {{- range include (printf "bailiff.%s.ports" $name) $ | fromYaml }}
        - port: {{ int . }}
        {{- end }}
    {{- end }}
    {{- with $policy.metricsFrom }}
    - from: {{- toYaml . | nindent 8 }}
      ports:
        - port: {{ int $own.ops.port }}
    {{- end }}
  {{- end }}
  {{- with $egress }}
  egress: {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
