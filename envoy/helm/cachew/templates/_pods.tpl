{{/* The parts that the chart's pods share. Each line of a list starts with a line break, so that none leaves a gap. */}}

{{- define "cachew.image" -}}
{{- if .Kustomize -}}
cachew-envoy
{{- else -}}
{{- $repository := required "image.repository is required: build the Dockerfile, push it, and name it there" .Values.image.repository -}}
{{ print $repository ":" (.Values.image.tag | default .Chart.AppVersion) | quote }}
{{- end -}}
{{- end }}

{{/* (pod values, labels, annotations). The chart's own win, since selectors and policies rest on them. */}}
{{- define "cachew.podMetadata" -}}
metadata:
  labels: {{- merge (dict) (index . 1) ((first .).labels | default dict) | toYaml | nindent 4 }}
  {{- with merge (dict) (index . 2) ((first .).annotations | default dict) }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}

{{/* Callers' credentials cross the hop from Envoy to the service, so it gets the mesh's mutual TLS. */}}
{{- define "cachew.meshLabels" -}}
{{- if eq .Values.gateway "istio" -}}
sidecar.istio.io/inject: "true"
{{- with .Values.istio.revision }}
istio.io/rev: {{ quote . }}
{{- end }}
{{- end }}
{{- end }}

{{/* (root, pod values, user id) */}}
{{- define "cachew.podSettings" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: {{ last . }}
  runAsGroup: {{ last . }}
  fsGroup: {{ last . }}
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }
{{- with (first .).Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ toYaml . }}
  {{- end }}
{{- end }}
{{- with omit (index . 1) "labels" "annotations" }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- define "cachew.confined" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
{{- end }}

{{/* (label) */}}
{{- define "cachew.spread" -}}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: { {{ . }} }
{{- end }}

{{/* (root, name, label) */}}
{{- define "cachew.disruptionBudget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
{{ include "cachew.metadata" (list (first .) (index . 1) (first .).Release.Namespace) }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { {{ last . }} }
{{- end }}

{{/* (root, name). The head of a policy that lets more pods reach the replicas. */}}
{{- define "cachew.replicasPolicy" -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "cachew.metadata" (list (first .) (last .) (first .).Release.Namespace) }}
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: {{ include "cachew.name" (first .) }} }
  policyTypes: [Ingress]
{{- end }}

{{/* A JSON object: each variable that cachew.hcl names, and the { name, key } of its Secret. */}}
{{- define "cachew.secretVariables" -}}
{{- $own := include "cachew.secretName" . -}}
{{- $variables := dict
  "CACHEW_SECRET" (dict "name" $own "key" "ticket-secret")
  "CACHEW_ADMIN" (dict "name" $own "key" "admin-token")
  "REDIS_PASSWORD" (include "cachew.hasOwnRedis" . | empty | ternary .Values.redis.external.password (dict "name" $own "key" "redis-password"))
  "REDIS_SENTINEL_PASSWORD" .Values.redis.external.sentinelPassword
  "S3_ACCESS_KEY_ID" .Values.s3.accessKeyId
  "S3_SECRET_ACCESS_KEY" .Values.s3.secretAccessKey -}}
{{- range .Values.origins }}{{ $_ := set $variables (include "cachew.webhookVariable" .) .webhookSecret }}{{ end -}}
{{- range $name, $secret := $variables }}{{ if not $secret }}{{ $_ := unset $variables $name }}{{ end }}{{ end -}}
{{ toJson $variables }}
{{- end }}

{{- define "cachew.serviceEnv" -}}
{{- range $name, $secret := include "cachew.secretVariables" . | fromJson }}
- name: {{ $name }}
  valueFrom:
    secretKeyRef: { name: {{ toYaml $secret.name }}, key: {{ toYaml $secret.key }} }
{{- end }}
{{- with .Values.extraEnv }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- define "cachew.readerEnv" }}
# cachew.hcl names these, and this pod has no use for them.
{{- range $name, $_ := include "cachew.secretVariables" . | fromJson }}
- { name: {{ $name }}, value: unused }
{{- end }}
{{- with .Values.extraEnv }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* A JSON object: each Secret that holds a login for an origin, and the name of its volume. */}}
{{- define "cachew.loginSecrets" -}}
{{- $volumes := dict -}}
{{- range .Values.origins -}}
  {{- range concat (.credentials | default list) (.githubApps | default list) -}}
    {{- $name := (.password | default .privateKey).name -}}
    {{- $_ := set $volumes $name (print "secret-" (sha256sum $name | trunc 8)) -}}
  {{- end -}}
{{- end -}}
{{ toJson $volumes }}
{{- end }}

{{/* Whole folders, since the kubelet never updates a mount that has a subPath. */}}
{{- define "cachew.serviceMounts" }}
- { name: config, mountPath: /etc/cachew, readOnly: true }
- { name: tmp, mountPath: /tmp }
{{- range $name, $volume := include "cachew.loginSecrets" . | fromJson }}
- { name: {{ $volume }}, mountPath: /etc/cachew-secrets/{{ $name }}, readOnly: true }
{{- end }}
{{- with .Values.extraVolumeMounts }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* (root, ConfigMap) */}}
{{- define "cachew.serviceVolumes" }}
- name: config
  configMap: { name: {{ last . }} }
- name: tmp
  emptyDir: {}
{{- range $name, $volume := include "cachew.loginSecrets" (first .) | fromJson }}
{{ include "cachew.secretVolume" (list $volume $name) }}
{{- end }}
{{- with (first .).Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* (volume, Secret) */}}
{{- define "cachew.secretVolume" -}}
- name: {{ first . }}
  secret: { secretName: {{ toYaml (last .) }}, defaultMode: 288 } # 0440
{{- end }}

{{/* (values with a size and a className) */}}
{{- define "cachew.claim" -}}
spec:
  accessModes: [ReadWriteOnce]
  {{- with .className }}
  storageClassName: {{ toYaml . }}
  {{- end }}
  resources:
    requests: { storage: {{ .size }} }
{{- end }}
