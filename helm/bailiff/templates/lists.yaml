{{- /* Bailiff treats an empty file as an error, so each list has a way to say "none". */ -}}
{{- $files := dict "warrants" (list "warrants.yaml" "warrants: []") "revocations" (list "revoked.txt" "# none") -}}
{{- range $kind, $file := $files }}
{{- $source := get $.Values $kind }}
{{- if not $source.existingConfigMap }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "bailiff.metadata" (dict "root" $ "suffix" $kind) | nindent 2 }}
{{- $text := $source.text | default (last $file) | trimSuffix "\n" }}
data: {{- dict (first $file) (print $text "\n") | toYaml | nindent 2 }}
{{- end }}
{{- end }}
