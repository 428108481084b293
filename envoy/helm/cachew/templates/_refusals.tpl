{{/* What the schema cannot say: values that do not go together. Each line that these give is one refusal. */}}

{{- define "cachew.storeRefusals" -}}
{{- $values := .Values -}}
{{- if and (not $values.redis.enabled) (gt (int $values.replicas) 1) }}
redis.enabled is false, so replicas must be 1: a purge or an upload would reach only one of several
{{- end }}
{{- if and (not $values.redis.enabled) $values.redis.external }}
redis.external is set, but redis.enabled is false
{{- end }}
{{- if and $values.redis.external (not $values.redis.external.url) }}
redis.external needs a url
{{- end }}
{{- if and (include "cachew.hasOwnRedis" .) (lt (include "cachew.mebibytes" $values.redis.size | int64) (mul $values.redis.maxMemoryMb 3)) }}
redis.size must be at least three times redis.maxMemoryMb, for the log and its rewrite
{{- end }}
{{- if and $values.s3 (not $values.s3.bucket) }}
s3 needs a bucket
{{- end }}
{{- if ne (empty $values.s3.accessKeyId) (empty $values.s3.secretAccessKey) }}
s3 needs both accessKeyId and secretAccessKey, or neither
{{- end }}
{{- $sizeMb := include "cachew.mebibytes" $values.storage.size | int64 }}
{{- $usedMb := add (include "cachew.limitMb" (list . "diskLimitMb")) (include "cachew.limitMb" (list . "mirrorLimitMb")) }}
{{- if ge $usedMb $sizeMb }}
storage.diskLimitMb and storage.mirrorLimitMb come to {{ $usedMb }} MiB, which must be less than storage.size, {{ $values.storage.size }}
{{- end }}
{{- /* The API server would refuse it too, but only once the replicas had been given the larger limits. */}}
{{- with lookup "apps/v1" "StatefulSet" .Release.Namespace (include "cachew.name" .) }}
{{- $claim := (.spec.volumeClaimTemplates | default list | first | default dict).spec }}
{{- $held := list }}
{{- with $claim }}{{ $held = list (include "cachew.mebibytes" .resources.requests.storage | int64) (.storageClassName | default "") }}{{ end }}
{{- if ne (toJson $held) ($values.storage.persistent | ternary (list $sizeMb $values.storage.className) list | toJson) }}
a StatefulSet cannot change storage.persistent, size or className; see "Grow the volumes" in docs/helm.md
{{- end }}
{{- end }}
{{- end }}

{{- define "cachew.configRefusals" -}}
{{- $values := .Values -}}
{{- $hosts := list }}
{{- range $values.origins }}
{{- if has .host $hosts }}
origins lists {{ .host }} twice
{{- end }}
{{- $hosts = append $hosts .host }}
{{- if and .directRoute (not (include "cachew.canRouteDirectly" .)) }}
origin {{ .host }} can have directRoute only if it is at https://{{ .host }} by name, with no ca, and has prefix URLs
{{- end }}
{{- range concat (.credentials | default list) (.githubApps | default list) }}
{{- if and .lend (not $values.policy.rego) }}
a login with lend needs a policy.rego whose rule named lend says who may read with it
{{- end }}
{{- if and .lend $values.istio.sidecars }}
istio.sidecars cannot go with lend, since those pods can claim any identity
{{- end }}
{{- end }}
{{- if and (eq (.fill | default "") "record") $values.istio.sidecars }}
istio.sidecars cannot go with fill: record, since those pods could supply what is stored
{{- end }}
{{- end }}
{{- $written := $values.extraConfig }}
{{- range $values.strategies }}{{ $written = print $written "\n" . }}{{ end }}
{{- $written = regexReplaceAll "(?m)^\\s*(#|//).*" $written "" }}
{{- range regexFindAll "(?i)[\\w-]*(password|token|secret|secret-access-key|private-key|authorization|api-?key)\"?\\s*[=:]\\s*(\"[^\"$]+\"|<<)" $written -1 }}
{{ regexFind "^[\\w-]+" . }} would be in a ConfigMap; write "${NAME}" there, and give NAME in extraEnv from a Secret
{{- end }}
{{- if regexMatch "://[^/\\s\"@]*:[^/\\s\"@$]+@" $written }}
a URL with a password would be in a ConfigMap; write "${NAME}" there, and give NAME in extraEnv from a Secret
{{- end }}
{{- if or (hasKey $values.strategies "proxy") (regexMatch "(?m)^\\s*(strategy\\s+)?\"?proxy\"?\\s*\\{" $written) }}
use proxy.enabled or egress.enabled for strategy proxy, so that every Envoy has the same CA
{{- end }}
{{- if not (include "cachew.strategyBlocks" . | trim) }}
{{- if not (regexMatch "\\bstrategy\\s" $written) }}
strategies has none that is on, which the service would read as its default ones
{{- end }}
{{- end }}
{{- end }}

{{/* (root, host). With no routes, the origin would also be served at a prefix URL, past the mesh's rules. */}}
{{- define "cachew.inPlaceRefusal" -}}
{{- $host := last . -}}
{{- $named := list -}}
{{- range (first .).Values.origins -}}
  {{- if has $host (list .host (urlParse (.url | default "")).hostname) }}{{ $named = append $named . }}{{ end -}}
{{- end -}}
{{- $routed := false -}}
{{- range $named | default (first .).Values.origins }}{{ $routed = or $routed .routes }}{{ end -}}
{{- if not $routed }}
{{ $host }} is cached in place, so origins must list it with the routes that lead to it
{{- end }}
{{- end }}

{{- define "cachew.meshRefusals" -}}
{{- $values := .Values -}}
{{- $istio := eq $values.gateway "istio" -}}
{{- $envoyGateway := eq $values.gateway "envoy-gateway" -}}
{{- $existing := $values.envoyGateway.existing -}}
{{- if and (not $istio) (or $values.istio.inPlace $values.istio.sidecars $values.egress.hosts) }}
istio.inPlace, istio.sidecars and egress.hosts need gateway: istio
{{- end }}
{{- if and (not $envoyGateway) (or $values.envoyGateway.inPlace $existing) }}
envoyGateway.inPlace and envoyGateway.existing need gateway: envoy-gateway
{{- end }}
{{- if and $values.host (not (or $istio $envoyGateway)) }}
host needs gateway: istio or envoy-gateway; the chart's own Envoy answers to any name
{{- end }}
{{- $listens := or (and $istio $values.host) (and $envoyGateway (not $existing) (or $values.host $values.envoyGateway.inPlace)) }}
{{- if and $listens (not $values.tlsSecret) }}
tlsSecret is required for the Gateway that the chart makes
{{- end }}
{{- if and $existing (not (and $existing.name $existing.namespace)) }}
envoyGateway.existing needs a name and a namespace
{{- end }}
{{- if and $existing (not $existing.prepared) }}
a caller whom a SecurityPolicy denies gets hits until your Gateway has the two settings in docs/envoy-gateway.md; add them, then set envoyGateway.existing.prepared
{{- end }}
{{- range $values.istio.inPlace }}{{ include "cachew.inPlaceRefusal" (list $ .) }}{{ end }}
{{- range $list := list $values.istio.sidecars $values.envoyGateway.inPlace }}
{{- $namespaces := list }}
{{- range $list }}
{{- range .hosts }}{{ include "cachew.inPlaceRefusal" (list $ .) }}{{ end }}
{{- if has .namespace $namespaces }}
istio.sidecars or envoyGateway.inPlace lists the namespace {{ .namespace }} twice; join the two
{{- end }}
{{- $namespaces = append $namespaces .namespace }}
{{- end }}
{{- end }}
{{- range $values.istio.sidecars }}
{{- if has .namespace (list $.Release.Namespace $values.istio.gatewayNamespace "istio-system") }}
istio.sidecars cannot name {{ .namespace }}: the cache's own fetches could come back to it
{{- end }}
{{- end }}
{{- end }}

{{- define "cachew.egressRefusals" -}}
{{- $values := .Values -}}
{{- $served := list -}}
{{- range $values.origins -}}
  {{- if or .alias (not .routes) -}}
    {{- $served = concat $served (list .host) (eq .host "docker.io" | ternary (list "registry-1.docker.io") list) -}}
  {{- end -}}
{{- end -}}
{{- /* Other strategies, and public hosts, add hosts that only the service can name. */ -}}
{{- $added := omit $values.strategies "git" "oci" "hermit" "github-releases" -}}
{{- $allKnown := and (eq $values.unlistedOrigins "deny") (not $added) (not (contains "strategy" $values.extraConfig)) -}}
{{- range $values.egress.hosts }}
{{- if and $allKnown (not (has . $served)) }}
egress.hosts names {{ . }}, which the egress would refuse: list it in origins, with an alias if it has routes
{{- end }}
{{- end }}
{{- if and $values.egress.hosts (not (and $values.egress.enabled $values.clients.namespaces)) }}
egress.hosts needs egress.enabled and clients.namespaces
{{- end }}
{{- if and $values.egress.hosts (has .Release.Namespace $values.clients.namespaces) }}
with egress.hosts, clients.namespaces cannot name {{ .Release.Namespace }}: the cache's own fetches would come back to it
{{- end }}
{{- end }}
