{{/* The proxy and the checks, by name. */}}
{{- define "bailiff.gate.listeners" -}}
{{- $gate := .Values.gate -}}
{{- $listeners := deepCopy ($gate.checks | default dict) -}}
{{- if $gate.proxy.upstream }}{{ $_ := set $listeners "proxy" $gate.proxy }}{{ end -}}
{{- $listeners | default (dict "envoy-http" (dict "port" 8081)) | toYaml -}}
{{- end }}

{{/* The listeners that other pods can reach. */}}
{{- define "bailiff.gate.exposed" -}}
{{- range $name, $listener := include "bailiff.gate.listeners" . | fromYaml }}
{{- if not $listener.loopback }}
{{ $name }}: {{ toJson $listener }}
{{- end }}
{{- end }}
{{- end }}

{{- define "bailiff.gate.config" -}}
{{- $gate := .Values.gate -}}
{{- $host := include "bailiff.host" $gate -}}
{{- $config := deepCopy $gate.config -}}
{{- $checks := list -}}
{{- range $name, $listener := include "bailiff.gate.listeners" . | fromYaml -}}
  {{- $address := empty $listener.loopback | ternary $host "127.0.0.1" -}}
  {{- $section := dict "listen" (printf "%s:%d" $address (int $listener.port)) -}}
  {{- if $listener.tlsSecret -}}
    {{- $folder := print "/etc/bailiff/tls/" $name -}}
    {{- $_ := set $section "tls" (dict "cert_file" (print $folder "/tls.crt") "key_file" (print $folder "/tls.key")) -}}
  {{- end -}}
  {{- if eq $name "proxy" -}}
    {{- $_ := set $config "proxy" (merge $section (pick $listener "upstream") $listener.config) -}}
  {{- else -}}
    {{- with $listener.pathPrefix }}{{ $_ := set $section "path_prefix" . }}{{ end -}}
    {{- $checks = append $checks (set $section "protocol" $name) -}}
  {{- end -}}
{{- end -}}
{{- with $checks }}{{ $_ := set $config "checks" . }}{{ end -}}
{{- if $gate.follow.tokenSecret -}}
  {{- $_ := set $config "follow" (include "bailiff.gate.follow" . | fromYaml) -}}
{{- else if not $config.issuers -}}
  {{- /* A config needs an issuer. Nobody holds this issuer's private key: its x is SHA-256("nobody"). */ -}}
  {{- $_ := set $config "issuers" (list (dict "issuer" "https://nobody.invalid" "audiences" (list "nobody") "jwks_file" "nobody.json")) -}}
{{- end -}}
{{- merge $config (include "bailiff.part.config" (dict "root" . "part" "gate") | fromYaml) | toYaml -}}
{{- end }}

{{- define "bailiff.gate.follow" -}}
{{- $follow := .Values.gate.follow -}}
urls: {{ $follow.urls | default (list (include "bailiff.authority.url" .)) | toJson }}
token_file: /etc/bailiff/follow/token/token
max_stale: {{ quote $follow.maxStale }}
{{- if include "bailiff.gate.caSecret" . }}
ca_file: /etc/bailiff/follow/ca/ca.crt
{{- end }}
{{- if $follow.allowHttp }}
allow_http: true
{{- end }}
{{- with $follow.audiences }}
audiences: {{ toJson . }}
{{- end }}
{{- end }}

{{/* The Secret whose ca.crt verifies the authority, or nothing for the image's roots. */}}
{{- define "bailiff.gate.caSecret" -}}
{{- with .Values.gate.follow -}}
{{- if .tokenSecret }}{{ .caSecret | default (empty .urls | ternary $.Values.authority.tlsSecret "") }}{{ end -}}
{{- end -}}
{{- end }}

{{/* Covers only what is read once, at start. A new pod would lose the old pod's interceptions. */}}
{{- define "bailiff.gate.annotations" -}}
{{- $config := include "bailiff.gate.config" . | fromYaml -}}
{{- $startup := pick $config "proxy" "checks" "ops" "follow" "state_dir" "workers" "timeouts" "limits" "shutdown" -}}
checksum/bailiff-startup: {{ toJson $startup | sha256sum | quote }}
{{- end }}
