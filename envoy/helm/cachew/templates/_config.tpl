{{/* cachew.hcl, and the files beside it. A JSON string, number, boolean, list or object is HCL too. */}}

{{/* (values, key...). A line for each key that is set. */}}
{{- define "cachew.attributes" -}}
{{- $values := first . -}}
{{- range $key := rest . -}}
{{- if hasKey $values $key }}
  {{ kebabcase $key }} = {{ get $values $key | toJson }}
{{- end -}}
{{- end -}}
{{- end }}

{{/* ({ name, key }) */}}
{{- define "cachew.secretFile" -}}
"/etc/cachew-secrets/{{ .name }}/{{ .key }}"
{{- end }}

{{/* (origin). By its host, so that a new order of the list restarts nothing. */}}
{{- define "cachew.webhookVariable" -}}
WEBHOOK_SECRET_{{ sha256sum .host | trunc 8 | upper }}
{{- end }}

{{/* (origin) */}}
{{- define "cachew.originCaFile" -}}
origin-{{ regexReplaceAll "[^a-z0-9.-]" .host "_" }}.pem
{{- end }}

{{- define "cachew.originBlock" -}}
{{- if and .routes (not .alias) -}}
# Reached in place: clients keep their URLs. `url` must not lead back through the filter, and `routes` are the Envoy
# cluster (Istio) or routes (Envoy Gateway) that lead to it and nowhere else.
# An alias would serve it by prefix too, past any rule that the mesh has on those routes.
{{- else -}}
# Reached by prefix, under /{{ .alias | default (print "git/" .host) }}/ on the cache's own host.
{{- end }}
origin {{ toJson .host }} {
  {{- include "cachew.attributes" (list . "alias" "url" "routes" "fill" "mode" "logins" "hermit" "requestsPerMinute") }}
  {{- if .ca }}
  ca-file = "./{{ include "cachew.originCaFile" . }}"
  {{- end }}
  {{- if .webhookSecret }}
  webhook-secret = "${ {{- include "cachew.webhookVariable" . -}} }"
  {{- end }}
  {{- range .credentials }}
  credentials {
    {{- include "cachew.attributes" (list . "username" "repositories" "lend") | replace "\n" "\n  " }}
    password-file = {{ include "cachew.secretFile" .password }}
  }
  {{- end }}
  {{- range .githubApps }}
  github-app {
    {{- include "cachew.attributes" (list . "appId" "installationId" "apiUrl" "repositories" "lend") | replace "\n" "\n  " }}
    private-key-file = {{ include "cachew.secretFile" .privateKey }}
  }
  {{- end }}
}
{{- end }}

{{/* (root, key of storage) */}}
{{- define "cachew.limitMb" -}}
{{- $storage := (first .).Values.storage -}}
{{ get $storage (last .) | int64 | default (div (mul (include "cachew.mebibytes" $storage.size) 2) 5) }}
{{- end }}

{{- define "cachew.strategyBlocks" -}}
{{- range $name, $settings := .Values.strategies }}
{{- $lines := kindIs "string" $settings | ternary $settings "" | trim }}
{{- if eq $name "git" }}
  {{- $lines = print "mirror-limit-mb = " (include "cachew.limitMb" (list $ "mirrorLimitMb")) "\n" $lines | trim }}
{{- end }}
{{- if or $settings (kindIs "string" $settings) }}
strategy {{ $name }} { {{- with $lines }}{{ nindent 2 . }}{{ "\n" }}{{ end -}} }
{{- end }}
{{- end }}
{{- end }}

{{- define "cachew.proxyBlock" -}}
strategy proxy {
  ca-cert-file = "${CACHEW_CA_CERT:-}"
  ca-key-file = "${CACHEW_CA_KEY:-}"
}
{{- end }}

{{/* (root, tier) */}}
{{- define "cachew.tierSettings" -}}
{{- $values := (first .).Values -}}
{{- if ne $values.maxTtl "24h" }}
  max-ttl = {{ toJson $values.maxTtl }}
{{- end }}
{{- if and $values.storage.shares (ne (last .) "s3") }}
  shares = {{ toJson $values.storage.shares }}
{{- end }}
{{- end }}

{{/* What a replica reads only when it starts. */}}
{{- define "cachew.startSettings" -}}
cache memory {
  limit-mb = {{ int64 .Values.storage.memoryLimitMb }}
  {{- include "cachew.tierSettings" (list . "memory") }}
}
# Mirrors share the volume, so the two limits and the bodies on their way in must stay below its size.
cache disk {
  limit-mb = {{ include "cachew.limitMb" (list . "diskLimitMb") }}
  {{- include "cachew.tierSettings" (list . "disk") }}
}
{{- if include "cachew.hasOwnRedis" . }}
cache redis {
  url = "redis://{{ include "cachew.serviceHost" (list . (include "cachew.partName" (list . "redis"))) }}:6379"
  password = "${REDIS_PASSWORD}"
  {{- include "cachew.tierSettings" (list . "redis") }}
}
{{- end }}
{{- with .Values.redis.external }}
cache redis {
  {{- include "cachew.attributes" (list . "url" "username" "cluster" "nodes" "sentinelMaster" "sentinelUsername" "prefix" "limitMb" "maxObjectMb" "timeout") }}
  {{- include "cachew.tierSettings" (list $ "redis") }}
  {{- if .password }}
  password = "${REDIS_PASSWORD}"
  {{- end }}
  {{- if .sentinelPassword }}
  sentinel-password = "${REDIS_SENTINEL_PASSWORD}"
  {{- end }}
  {{- if .ca }}
  ca-file = "./redis.pem"
  {{- end }}
}
{{- end }}
{{- with .Values.s3 }}
cache s3 {
  {{- include "cachew.attributes" (list . "bucket" "region" "endpoint" "pathStyle" "prefix" "maxObjectMb" "timeout") }}
  {{- include "cachew.tierSettings" (list $ "s3") }}
  {{- if .accessKeyId }}
  access-key-id = "${S3_ACCESS_KEY_ID}"
  secret-access-key = "${S3_SECRET_ACCESS_KEY}"
  {{- end }}
  {{- if .ca }}
  ca-file = "./s3.pem"
  {{- end }}
}
{{- end }}

state = "/var/lib/cachew/state"
ticket-secret = "${CACHEW_SECRET}"
admin-token = "${CACHEW_ADMIN}"
shutdown-timeout = "{{ int64 .Values.shutdownSeconds }}s"

listen {
  extproc = "0.0.0.0:9001"
  stream = "0.0.0.0:9002"
}
{{- end }}

{{/* The keys in extraConfig that neither a replica nor Envoy can reload. */}}
{{- define "cachew.extraStartSettings" -}}
{{ regexFindAll "\\b(idle-timeout|json)\\s*=\\s*[^\\s}]+" .Values.extraConfig -1 }}
{{- end }}

{{- define "cachew.config" -}}
{{- range .Values.origins -}}
{{ include "cachew.originBlock" . }}

{{ end -}}
unlisted-origins = {{ toJson .Values.unlistedOrigins }}
{{- if .Values.failOpen }}
on-failure = "forward"
{{- end }}
{{ include "cachew.strategyBlocks" . }}
{{- if include "cachew.hasProxyStrategy" . }}

# Only Envoy's pods set the variables, and so only they read the CA's key.
{{ include "cachew.proxyBlock" . }}
{{- else if .Kustomize }}

# For ../egress, uncomment these lines. Only its pods set the variables, and so only they read the CA's key.
# {{ include "cachew.proxyBlock" . | replace "\n" "\n# " }}
{{- end }}

opa {
  policy-file = "./policy.rego"
  {{- if .Values.policy.data }}
  data-file = "./data.json"
  {{- end }}
}

{{ include "cachew.startSettings" . }}
{{- if include "cachew.hasOwnEnvoy" . }}

bind = "0.0.0.0:8080"
{{- end }}
{{- if include "cachew.ownEnvoyHasTls" . }}
tls {
  bind = "0.0.0.0:8443"
  cert-file = "/etc/cachew-tls/tls.crt"
  key-file = "/etc/cachew-tls/tls.key"
}
{{- end }}
{{- with .Values.extraConfig }}

{{ trim . }}
{{- end }}
{{ end }}

{{- define "cachew.policy" -}}
{{ .Values.policy.rego | default (.Files.Get "files/policy.rego") }}
{{- end }}

{{/* The data of the ConfigMap. */}}
{{- define "cachew.configFiles" -}}
{{- $files := dict "cachew.hcl" (include "cachew.config" .) "policy.rego" (include "cachew.policy" .) -}}
{{- with .Values.policy.data }}{{ $_ := set $files "data.json" (toJson .) }}{{ end -}}
{{- with .Values.redis.external.ca }}{{ $_ := set $files "redis.pem" . }}{{ end -}}
{{- with .Values.s3.ca }}{{ $_ := set $files "s3.pem" . }}{{ end -}}
{{- range .Values.origins }}{{ if .ca }}{{ $_ := set $files (include "cachew.originCaFile" .) .ca }}{{ end }}{{ end -}}
{{ toYaml $files }}
{{- end }}
