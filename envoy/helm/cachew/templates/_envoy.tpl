{{/*
An Envoy whose config is made from cachew.hcl, with its budget and its NetworkPolicy.
({ root, name, replicas, ports: { name: number }, egress: whether it is one })
*/}}
{{- define "cachew.envoy" -}}
{{- $root := .root -}}
{{- $envoy := $root.Values.envoy -}}
{{- $label := print "app.kubernetes.io/instance: " .name -}}
{{- $signs := include "cachew.hasProxyStrategy" $root -}}
{{- $annotations := dict -}}
{{- if not $root.Kustomize -}}
  {{- $_ := set $annotations "checksum/start-settings" (include "cachew.extraStartSettings" $root | sha256sum) -}}
{{- end -}}
{{- $tls := include "cachew.ownEnvoyHasTls" $root -}}
# Envoy's config is made from the service's own cachew.hcl, so a host is listed once. It follows an edit, and a renewed
# certificate, with no restart.
apiVersion: apps/v1
kind: Deployment
{{ include "cachew.metadata" (list $root .name $root.Release.Namespace) }}
spec:
  replicas: {{ int .replicas }}
  selector:
    matchLabels: { app.kubernetes.io/name: envoy, {{ $label }} }
  template:
    # The service's NetworkPolicy lets this name reach the hook. A sidecar would hide the client's address, and route
    # by Host what must go to one replica.
    {{- $labels := dict "app.kubernetes.io/name" "envoy" "app.kubernetes.io/instance" .name "sidecar.istio.io/inject" "false" }}
    {{- include "cachew.podMetadata" (list $envoy.pod $labels $annotations) | nindent 4 }}
    spec:
      terminationGracePeriodSeconds: {{ add $root.Values.shutdownSeconds 10 }}
      {{- include "cachew.podSettings" (list $root $envoy.pod 1000) | nindent 6 }}
      {{- include "cachew.spread" $label | nindent 6 }}
      initContainers:
        - name: first-config
          {{- include "cachew.envoyConfigContainer" (list . false) | nindent 10 }}
      containers:
        - name: envoy
          image: {{ toYaml $envoy.image }}
          # A connection to a listener that an edit has replaced ends after its request, however long that takes.
          command: [envoy, --disable-hot-restart, --concurrency, "{{ int $envoy.concurrency }}", --log-level, warn]
          args: [--drain-strategy, immediate, --drain-time-s, "86400", -c, /var/lib/cachew/{{ if .egress }}egress{{ else }}envoy{{ end }}.json]
          ports:
            {{- range $name, $number := .ports }}
            - { name: {{ $name }}, containerPort: {{ $number }} }
            {{- end }}
          readinessProbe:
            tcpSocket: { port: {{ keys .ports | sortAlpha | first }} }
            periodSeconds: 5
          lifecycle:
            # The pod leaves its Service at once, and Envoy cuts what is left when it is told to stop.
            preStop:
              sleep: { seconds: {{ int64 $root.Values.shutdownSeconds }} }
          resources: {{- toYaml $envoy.resources | nindent 12 }}
          {{- include "cachew.confined" . | nindent 10 }}
          # It gets each host's key, and not the CA's.
          volumeMounts:
            - { name: state, mountPath: /var/lib/cachew, readOnly: true }
            {{- if and $tls (not .egress) }}
            - { name: tls, mountPath: /etc/cachew-tls, readOnly: true }
            {{- end }}
        - name: config
          {{- include "cachew.envoyConfigContainer" (list . true) | nindent 10 }}
      volumes:
        - name: config
          configMap: { name: {{ include "cachew.name" $root }} }
        {{- if $signs }}
        {{- include "cachew.secretVolume" (list "ca" (include "cachew.caSecretName" $root)) | nindent 8 }}
        {{- end }}
        {{- if $tls }}
        {{- include "cachew.secretVolume" (list "tls" $root.Values.tlsSecret) | nindent 8 }}
        {{- end }}
        - name: state
          emptyDir: { medium: Memory }
---
{{ include "cachew.disruptionBudget" (list $root .name $label) }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "cachew.metadata" (list $root .name $root.Release.Namespace) }}
spec:
  podSelector:
    matchLabels: { {{ $label }} }
  policyTypes: [Ingress]
  {{- /* A rule with no peer would admit everyone. */}}
  {{- if or $root.Values.clients.namespaces $root.Values.clients.cidrs }}
  ingress:
    - from:
        {{- range $root.Values.clients.namespaces }}
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: {{ toYaml . }} }
        {{- end }}
        {{- range $root.Values.clients.cidrs }}
        - ipBlock: { cidr: {{ quote . }} }
        {{- end }}
      ports:
        {{- range .ports }}
        - port: {{ . }}
        {{- end }}
  {{- end }}
{{- end }}

{{/* (the same, whether it stays to follow changes) */}}
{{- define "cachew.envoyConfigContainer" -}}
{{- $root := (first .).root -}}
{{- $signs := include "cachew.hasProxyStrategy" $root -}}
image: {{ include "cachew.image" $root }}
args:
  - envoy-config
  - --config=/etc/cachew/cachew.hcl
  - --directory=/var/lib/cachew
  - --service-host={{ include "cachew.serviceHost" (list $root (print (include "cachew.name" $root) "-replicas")) }}
  {{- if (first .).egress }}
  - --egress=0.0.0.0:8443
  {{- end }}
  {{- if last . }}
  - --watch
  {{- end }}
env:
  {{- if $signs }}
  - { name: CACHEW_CA_CERT, value: /etc/cachew-ca/tls.crt }
  - { name: CACHEW_CA_KEY, value: /etc/cachew-ca/tls.key }
  {{- end }}
  {{- include "cachew.readerEnv" $root | trim | nindent 2 }}
resources:
  requests: { cpu: 10m, memory: 128Mi }
  limits: { memory: 256Mi }
{{ include "cachew.confined" . }}
volumeMounts:
  - { name: config, mountPath: /etc/cachew, readOnly: true }
  {{- if $signs }}
  - { name: ca, mountPath: /etc/cachew-ca, readOnly: true }
  {{- end }}
  {{- if include "cachew.ownEnvoyHasTls" $root }}
  - { name: tls, mountPath: /etc/cachew-tls, readOnly: true }
  {{- end }}
  - { name: state, mountPath: /var/lib/cachew }
{{- end }}
