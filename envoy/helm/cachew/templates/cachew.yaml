{{- $name := include "cachew.name" . -}}
{{- $namespace := .Release.Namespace -}}
{{- $label := print "app.kubernetes.io/name: " $name -}}
{{- $labels := print $label "\n" (include "cachew.meshLabels" .) | fromYaml -}}
{{- $annotations := dict "prometheus.io/scrape" "true" "prometheus.io/port" "9002" -}}
{{- if eq .Values.gateway "istio" -}}
  {{- /* A native sidecar outlives the service's drain. The other kind would cut downloads 5 s into it. */ -}}
  {{- $_ := set $annotations "sidecar.istio.io/nativeSidecar" "true" -}}
{{- end -}}
{{- if not .Kustomize -}}
  {{- /* Only what a replica cannot reload restarts it. */ -}}
  {{- $fixed := list (include "cachew.startSettings" .) (include "cachew.extraStartSettings" .) .Values.redis.external.ca .Values.s3.ca -}}
  {{- $_ := set $annotations "checksum/start-settings" (toJson $fixed | sha256sum) -}}
{{- end -}}
apiVersion: apps/v1
kind: StatefulSet
{{ include "cachew.metadata" (list . $name $namespace) }}
spec:
  replicas: {{ int .Values.replicas }}
  serviceName: {{ $name }}-replicas
  # One stuck replica then holds up neither the others' return nor a rollback.
  podManagementPolicy: Parallel
  # Time for every Envoy to learn of a new replica before the next one goes. Many Kubernetes versions ignore it for
  # Parallel, so keep three replicas: one is then always known.
  minReadySeconds: 10
  selector:
    matchLabels: { {{ $label }} }
  template:
    {{- include "cachew.podMetadata" (list .Values.pod $labels $annotations) | nindent 4 }}
    spec:
      # The preStop sleep, then shutdown-timeout, then 15 s for uploads to Redis and S3, and a margin.
      terminationGracePeriodSeconds: {{ add .Values.shutdownSeconds 40 }}
      serviceAccountName: {{ $name }}
      {{- include "cachew.podSettings" (list . .Values.pod 1000) | nindent 6 }}
      {{- include "cachew.spread" $label | nindent 6 }}
      containers:
        - name: cachew
          image: {{ include "cachew.image" . }}
          args: [serve, --config, /etc/cachew/cachew.hcl]
          env: {{- include "cachew.serviceEnv" . | trim | nindent 12 }}
          ports:
            - { name: grpc-hook, containerPort: 9001 }
            - { name: http-stream, containerPort: 9002 }
          # The hook is the last to listen, after the disk tier has been read.
          startupProbe:
            tcpSocket: { port: grpc-hook }
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: { path: /_readiness, port: http-stream }
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: { path: /_liveness, port: http-stream }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            # The pod leaves its Service at once, and keeps serving until the mesh has heard.
            preStop:
              sleep: { seconds: 10 }
          # The memory is room for the git processes of mirrors. A CPU limit would stall the hook.
          resources: {{- toYaml .Values.resources | nindent 12 }}
          {{- include "cachew.confined" . | nindent 10 }}
          volumeMounts:
            - { name: state, mountPath: /var/lib/cachew }
            {{- include "cachew.serviceMounts" . | trim | nindent 12 }}
      volumes:
        {{- include "cachew.serviceVolumes" (list . $name) | trim | nindent 8 }}
  {{- if .Values.storage.persistent }}
  volumeClaimTemplates:
    - metadata:
        name: state
      {{- include "cachew.claim" .Values.storage | nindent 6 }}
  {{- else }}
        - name: state
          emptyDir: { sizeLimit: {{ .Values.storage.size }} }
  {{- end }}
---
apiVersion: v1
kind: ServiceAccount
{{ include "cachew.metadata" (list . $name $namespace) }}
  {{- with .Values.serviceAccount.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
---
apiVersion: v1
kind: Service
{{ include "cachew.metadata" (list . $name $namespace (dict "app.kubernetes.io/component" "service")) }}
spec:
  selector: { {{ $label }} }
  # Istio reads each port's protocol from the start of its name.
  ports:
    - { name: grpc-hook, port: 9001, targetPort: grpc-hook }
    - { name: http-stream, port: 9002, targetPort: http-stream }
---
# One address for each replica, for an Envoy that finds them by DNS.
apiVersion: v1
kind: Service
{{ include "cachew.metadata" (list . (print $name "-replicas") $namespace) }}
spec:
  clusterIP: None
  selector: { {{ $label }} }
  ports:
    - { name: grpc-hook, port: 9001, targetPort: grpc-hook }
    - { name: http-stream, port: 9002, targetPort: http-stream }
---
{{ include "cachew.disruptionBudget" (list . $name $label) }}
