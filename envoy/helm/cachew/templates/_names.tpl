{{/*
`.Kustomize` is set only by `npm run manifests`, which renders the kustomize files from these templates.
A template that gives "true" or nothing is a condition.
*/}}

{{/* Short enough for the labels of a StatefulSet's pods. */}}
{{- define "cachew.name" -}}
{{ contains "cachew" .Release.Name | ternary .Release.Name (print .Release.Name "-cachew") | replace "." "-" | trunc 50 | trimSuffix "-" }}
{{- end }}

{{/* (root, part). The kustomize files have their namespace to themselves. */}}
{{- define "cachew.partName" -}}
{{ if not (first .).Kustomize }}{{ include "cachew.name" (first .) }}-{{ end }}{{ last . }}
{{- end }}

{{/* (root, Service) */}}
{{- define "cachew.serviceHost" -}}
{{ last . }}.{{ (first .).Release.Namespace }}.svc.{{ (first .).Values.clusterDomain }}
{{- end }}

{{- define "cachew.secretName" -}}
{{ .Values.existingSecret | default (include "cachew.name" .) }}
{{- end }}

{{- define "cachew.caSecretName" -}}
{{ .Values.proxy.caSecret | default (print (include "cachew.name" .) "-proxy-ca") }}
{{- end }}

{{/* A host as part of an object's name. */}}
{{- define "cachew.dashed" -}}
{{ regexReplaceAll "[^a-z0-9]+" (lower .) "-" | trimAll "-" }}
{{- end }}

{{/* (root, name, namespace or "" for none, more labels...) */}}
{{- define "cachew.metadata" -}}
{{- $root := first . -}}
metadata:
  name: {{ index . 1 }}
  {{- with index . 2 }}
  namespace: {{ toYaml . }}
  {{- end }}
  {{- if not $root.Kustomize }}
  {{- $labels := dict
    "app.kubernetes.io/name" (include "cachew.name" $root)
    "app.kubernetes.io/instance" $root.Release.Name
    "app.kubernetes.io/managed-by" $root.Release.Service
    "helm.sh/chart" (print "cachew-" $root.Chart.Version | replace "+" "_") }}
  {{- range slice . 3 }}{{ $labels = merge $labels . }}{{ end }}
  labels: {{- toYaml $labels | nindent 4 }}
  {{- end }}
{{- end }}

{{/* A quantity that the schema has passed, in MiB. */}}
{{- define "cachew.mebibytes" -}}
{{- $bytes := dict "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 "M" 1000000 "G" 1000000000 "T" 1000000000000 -}}
{{ div (mul (regexFind "^[0-9]+" . | atoi) (get $bytes (regexFind "[A-Za-z]+$" .))) 1048576 }}
{{- end }}

{{- define "cachew.hasOwnRedis" -}}
{{ if and .Values.redis.enabled (not .Values.redis.external) }}true{{ end }}
{{- end }}

{{- define "cachew.hasOwnEnvoy" -}}
{{ if or (eq .Values.gateway "builtin") .Values.proxy.enabled }}true{{ end }}
{{- end }}

{{/* In a mesh, tlsSecret is the mesh's, and may be in another namespace. */}}
{{- define "cachew.ownEnvoyHasTls" -}}
{{ if and .Values.tlsSecret (include "cachew.hasOwnEnvoy" .) (has .Values.gateway (list "builtin" "none")) }}true{{ end }}
{{- end }}

{{- define "cachew.hasProxyStrategy" -}}
{{ if or .Values.proxy.enabled .Values.egress.enabled }}true{{ end }}
{{- end }}

{{/* (origin). A mesh can reach it by its name, with public authorities, and it has prefix URLs. */}}
{{- define "cachew.canRouteDirectly" -}}
{{- $url := print "https://" .host -}}
{{- $named := and (regexMatch "[a-z]$" .host) (ne .host "docker.io") (eq (.url | default $url | trimSuffix "/") $url) -}}
{{ if and $named (not .ca) (or .alias (not .routes)) }}true{{ end }}
{{- end }}

{{/* A JSON list of { host, name, prefixes }. */}}
{{- define "cachew.directRoutes" -}}
{{- $routes := list -}}
{{- range .Values.origins -}}
  {{- if and (dig "directRoute" $.Values.failOpen .) (include "cachew.canRouteDirectly" .) -}}
    {{- $aliases := list .alias (eq .host "github.com" | ternary "github" "") | compact | uniq -}}
    {{- $name := include "cachew.dashed" (.alias | default .host) -}}
    {{- $routes = append $routes (dict "host" .host "name" $name "prefixes" (append $aliases (print "git/" .host))) -}}
  {{- end -}}
{{- end -}}
{{ toJson $routes }}
{{- end }}

{{- define "cachew.downText" -}}
"cachew: the service is down\n"
{{- end }}

{{- define "cachew.connectionLoginText" -}}
"cachew: NTLM and Negotiate cannot be used through a cache, which shares its connections; use a token, sent as Basic or Bearer\n"
{{- end }}
