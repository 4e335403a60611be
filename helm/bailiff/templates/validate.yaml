{{- /* Mistakes that span several values, for which the schema could give no clear message. */ -}}
{{- $gate := .Values.gate -}}

{{- range $kind, $source := pick .Values "warrants" "revocations" -}}
  {{- if and $source.text $source.existingConfigMap -}}
    {{- fail (printf "give only one of %s.text and %s.existingConfigMap" $kind $kind) -}}
  {{- end -}}
{{- end -}}
{{- if and .Values.keys.files .Values.keys.existingSecret -}}
  {{- fail "give only one of keys.files and keys.existingSecret" -}}
{{- end -}}

{{- $taken := dict (toString (int $gate.ops.port)) "ops" -}}
{{- range $name, $listener := include "bailiff.gate.listeners" . | fromYaml -}}
  {{- $port := toString (int $listener.port) -}}
  {{- with get $taken $port }}{{ fail (printf "%s and %s both have the port %s" . $name $port) }}{{ end -}}
  {{- $_ := set $taken $port $name -}}
  {{- if eq $gate.mode "deployment" -}}
    {{- if $listener.loopback -}}
      {{- fail (printf "gate.checks.%s.loopback needs gate.mode: sidecar" $name) -}}
    {{- end -}}
    {{- if and (ne $name "proxy") (ne $gate.service.type "ClusterIP") -}}
      {{- fail "a check believes what its caller says of a request, so gate.service.type must be ClusterIP" -}}
    {{- end -}}
  {{- end -}}
{{- end -}}

{{- if and $gate.state.existingVolume (eq $gate.mode "deployment") -}}
  {{- fail "gate.state.existingVolume needs gate.mode: sidecar; a Deployment's pods can't share a store" -}}
{{- end -}}
{{- with $gate.autoscaling -}}
  {{- if and .enabled (gt (int .minReplicas) (int .maxReplicas)) -}}
    {{- fail "gate.autoscaling.minReplicas is above maxReplicas" -}}
  {{- end -}}
{{- end -}}
{{- range $name := include "bailiff.parts" . | fromJsonArray -}}
  {{- with get $.Values $name -}}
    {{- if and .serviceMonitor.enabled .networkPolicy.enabled (not .networkPolicy.metricsFrom) -}}
      {{- fail (printf "the NetworkPolicy would block the ServiceMonitor: name Prometheus in %s.networkPolicy.metricsFrom" $name) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}

{{- $authority := .Values.authority -}}
{{- $follow := $gate.follow -}}
{{- if eq $gate.mode "none" -}}
  {{- if not $authority.enabled }}{{ fail "gate.mode: none needs authority.enabled" }}{{ end -}}
{{- else if $follow.tokenSecret -}}
  {{- if not (or $follow.urls $authority.enabled) -}}
    {{- fail "gate.follow.tokenSecret needs gate.follow.urls or authority.enabled" -}}
  {{- end -}}
  {{- range (include "bailiff.gate.follow" . | fromYaml).urls -}}
    {{- if and (hasPrefix "http:" .) (not $follow.allowHttp) -}}
      {{- fail "whoever can change the feed can sign any token: give the authority TLS (authority.tlsSecret), or set gate.follow.allowHttp if the network encrypts" -}}
    {{- end -}}
  {{- end -}}
{{- else if or $authority.enabled $follow.urls -}}
  {{- /* Gates that did not follow would allow what the authority has revoked. */ -}}
  {{- fail "the gates need a token from the authority: name its Secret in gate.follow.tokenSecret, and new gates wait until it exists. Or install a new release with gate.mode=none first. The notes show how to make the token" -}}
{{- end -}}

{{- if $authority.enabled -}}
  {{- if eq (int $authority.port) (int $authority.ops.port) -}}
    {{- fail "authority.port and authority.ops.port are the same" -}}
  {{- end -}}
  {{- if and (ne $authority.service.type "ClusterIP") (not $authority.tlsSecret) -}}
    {{- fail "tokens would leave the cluster in the clear: this authority.service.type needs authority.tlsSecret" -}}
  {{- end -}}
  {{- if $authority.postgres.urlSecret -}}
    {{- if not $authority.sealKeySecret -}}
      {{- fail "replicas must share a seal key: authority.postgres needs authority.sealKeySecret" -}}
    {{- end -}}
  {{- else if gt (int $authority.replicas) 1 -}}
    {{- fail "the embedded store has one replica; more need authority.postgres.urlSecret" -}}
  {{- end -}}
{{- end -}}
