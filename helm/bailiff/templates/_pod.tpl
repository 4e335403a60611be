{{/*
What the gate's pods and the authority's have in common. Unless it says otherwise, each template
takes `root` and `part`, which is "gate" or "authority".
*/}}

{{- define "bailiff.part.name" -}}
{{ include (printf "bailiff.%s.name" .part) .root }}
{{- end }}

{{/* Optionally takes another `name`, `labels` and `annotations`. */}}
{{- define "bailiff.part.metadata" -}}
{{ include "bailiff.metadata" (dict "root" .root "name" (.name | default (include "bailiff.part.name" .)) "component" .part "labels" .labels "annotations" .annotations) }}
{{- end }}

{{- define "bailiff.part.selectorLabels" -}}
{{ include "bailiff.selectorLabels" .root }}
app.kubernetes.io/component: {{ .part }}
{{- end }}

{{- define "bailiff.part.serviceAccountName" -}}
{{- with (get .root.Values .part).serviceAccount -}}
{{ .name | default (.create | ternary (include "bailiff.part.name" $) "default") }}
{{- end }}
{{- end }}

{{/* The keys of the config that the chart always sets. */}}
{{- define "bailiff.part.config" -}}
{{- $own := get .root.Values .part -}}
ops:
  listen: {{ printf "%s:%d" (include "bailiff.host" $own) (int $own.ops.port) | quote }}
state_dir: /var/lib/bailiff
shutdown: {delay: {{ int $own.shutdown.delaySeconds }}s, drain: {{ int $own.shutdown.drainSeconds }}s}
warrants: [/etc/bailiff/warrants, /etc/bailiff/incident]
revocations: [/etc/bailiff/revocations]
{{- end }}

{{/* Takes a part's values. */}}
{{- define "bailiff.host" -}}
{{ eq .listenAddress "::" | ternary "[::]" .listenAddress }}
{{- end }}

{{/* Takes a part's values. The extra seconds are for closing the store and flushing the audit log. */}}
{{- define "bailiff.graceSeconds" -}}
{{ add .shutdown.delaySeconds .shutdown.drainSeconds 5 }}
{{- end }}

{{/* Also takes `ports` by name, `secrets` as for the volumes, the `state` volume's name and `env`. */}}
{{- define "bailiff.part.container" -}}
{{- $own := get .root.Values .part -}}
name: bailiff
image: {{ include "bailiff.image" .root | quote }}
imagePullPolicy: {{ .root.Values.image.pullPolicy }}
args: [serve, --config, /etc/bailiff/config/bailiff.yaml]
{{- /* A refusal to start then shows in `kubectl describe pod`. */}}
terminationMessagePolicy: FallbackToLogsOnError
ports:
  {{- range $name, $port := .ports }}
  - name: {{ $name }}
    containerPort: {{ int $port }}
  {{- end }}
  - name: bailiff-ops
    containerPort: {{ int $own.ops.port }}
{{- range $probe, $path := dict "startupProbe" "/healthz" "livenessProbe" "/healthz" "readinessProbe" "/readyz" }}
{{ $probe }}:
  httpGet:
    path: {{ $path }}
    port: {{ int $own.ops.port }}
  {{- with get $own $probe }}{{ toYaml . | nindent 2 }}{{ end }}
{{- end }}
{{- range $key, $value := dict "env" (concat (.env | default list) ($own.env | default list)) "envFrom" $own.envFrom "resources" $own.resources "securityContext" .root.Values.securityContext }}
{{- with $value }}
{{ $key }}: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- /* Whole volumes: the kubelet never updates a file that is mounted by subPath. */}}
volumeMounts:
  {{- range list "config" "warrants" "incident" "revocations" }}
  - {name: bailiff-{{ . }}, mountPath: /etc/bailiff/{{ . }}, readOnly: true}
  {{- end }}
  {{- range $folder, $secret := .secrets }}
  {{- if $secret.name }}
  - {name: bailiff-{{ replace "/" "-" $folder }}, mountPath: /etc/bailiff/{{ $folder }}, readOnly: true}
  {{- end }}
  {{- end }}
  - {name: {{ quote .state }}, mountPath: /var/lib/bailiff}
  {{- with $own.extraVolumeMounts }}{{ toYaml . | nindent 2 }}{{ end }}
{{- end }}

{{/*
All but the state. Also takes `secrets`, by their folder in /etc/bailiff: each has a `name`, or is
left out, and a `key` if the pod is to see only that one. None is optional, so a pod waits for them.
*/}}
{{- define "bailiff.part.volumes" -}}
{{- $fullname := include "bailiff.fullname" .root -}}
- name: bailiff-config
  configMap:
    name: {{ include "bailiff.part.name" . }}
{{- range $kind, $source := pick .root.Values "warrants" "revocations" }}
- name: bailiff-{{ $kind }}
  configMap:
    name: {{ $source.existingConfigMap | default (printf "%s-%s" $fullname $kind) | quote }}
{{- end }}
{{- /* No release owns this ConfigMap, so no upgrade, rollback or GitOps sync can lift its warrants. */}}
- name: bailiff-incident
  configMap:
    name: {{ $fullname }}-incident
    optional: true
{{- range $folder, $secret := .secrets }}
{{- if $secret.name }}
- name: bailiff-{{ replace "/" "-" $folder }}
  secret:
    secretName: {{ quote $secret.name }}
    {{- with $secret.key }}
    items: [{key: {{ . }}, path: {{ . }}}]
    {{- end }}
{{- end }}
{{- end }}
{{- with (get .root.Values .part).extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* A workload's `template`. Also takes `securityContext`, for defaults of the part's own. */}}
{{- define "bailiff.part.pod" -}}
{{- $own := get .root.Values .part -}}
{{- $selector := include "bailiff.part.selectorLabels" . -}}
metadata:
  {{- /* Without the chart's version, whose change alone is no reason to replace a pod. */}}
  labels: {{- merge (fromYaml $selector) ($own.podLabels | default dict) (.root.Values.commonLabels | default dict) | toYaml | nindent 4 }}
  annotations: {{- merge (include (printf "bailiff.%s.annotations" .part) .root | fromYaml) ($own.podAnnotations | default dict) | toYaml | nindent 4 }}
spec:
  serviceAccountName: {{ include "bailiff.part.serviceAccountName" . | quote }}
  automountServiceAccountToken: false
  enableServiceLinks: false
  terminationGracePeriodSeconds: {{ include "bailiff.graceSeconds" $own }}
  {{- with merge (deepCopy (.root.Values.podSecurityContext | default dict)) (.securityContext | default dict) }}
  securityContext: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- with .root.Values.imagePullSecrets }}
  imagePullSecrets: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- range $key, $value := pick $own "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
  {{- with $value }}
  {{ $key }}: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- end }}
  topologySpreadConstraints:
    {{- with $own.topologySpreadConstraints }}
    {{- toYaml . | nindent 4 }}
    {{- else }}
    {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
    - topologyKey: {{ . }}
      maxSkew: 1
      whenUnsatisfiable: ScheduleAnyway
      labelSelector:
        matchLabels: {{- $selector | nindent 10 }}
    {{- end }}
    {{- end }}
  containers:
    - {{ include (printf "bailiff.%s.container" .part) .root | indent 6 | trim }}
  volumes: {{- include (printf "bailiff.%s.volumes" .part) .root | nindent 4 }}
{{- end }}
