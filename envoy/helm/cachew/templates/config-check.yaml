{{- $name := print (include "cachew.name" .) "-check" -}}
# A running replica keeps its old config when the new one is broken, and would fail only at its next start. This
# fails the upgrade instead, before anything has changed.
apiVersion: v1
kind: ConfigMap
{{ include "cachew.metadata" (list . $name .Release.Namespace) }}
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
data: {{- include "cachew.configFiles" . | nindent 2 }}
---
apiVersion: batch/v1
kind: Job
{{ include "cachew.metadata" (list . $name .Release.Namespace) }}
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
spec:
  backoffLimit: 0
  activeDeadlineSeconds: 600
  template:
    {{- include "cachew.podMetadata" (list .Values.pod (dict "app.kubernetes.io/name" $name "sidecar.istio.io/inject" "false") dict) | nindent 4 }}
    spec:
      restartPolicy: Never
      {{- /* A rule that keeps replicas apart would leave it no node. */}}
      {{- $pod := omit .Values.pod "affinity" }}
      {{- with (.Values.pod.affinity).nodeAffinity }}{{ $_ := set $pod "affinity" (dict "nodeAffinity" .) }}{{ end }}
      {{- include "cachew.podSettings" (list . $pod 1000) | nindent 6 }}
      containers:
        - name: check
          image: {{ include "cachew.image" . }}
          args: [check, --config, /etc/cachew/cachew.hcl]
          env: {{- include "cachew.readerEnv" . | trim | nindent 12 }}
          resources:
            requests: { cpu: 100m, memory: 256Mi }
            limits: { memory: 1Gi }
          {{- include "cachew.confined" . | nindent 10 }}
          volumeMounts:
            {{- include "cachew.serviceMounts" . | trim | nindent 12 }}
            {{- if include "cachew.ownEnvoyHasTls" . }}
            - { name: tls, mountPath: /etc/cachew-tls, readOnly: true }
            {{- end }}
      volumes:
        {{- include "cachew.serviceVolumes" (list . $name) | trim | nindent 8 }}
        {{- if include "cachew.ownEnvoyHasTls" . }}
        {{- include "cachew.secretVolume" (list "tls" .Values.tlsSecret) | nindent 8 }}
        {{- end }}
