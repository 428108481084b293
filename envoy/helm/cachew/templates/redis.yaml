{{- if include "cachew.hasOwnRedis" . -}}
{{- $redis := .Values.redis -}}
{{- $name := include "cachew.partName" (list . "redis") -}}
{{- $label := print "app.kubernetes.io/name: " (include "cachew.name" .) "-redis" -}}
# One Redis. While it is away the replicas serve from their own tiers. It keeps a log of its writes, since a Redis that
# restarts empty loses every uploaded object.
apiVersion: apps/v1
kind: Deployment
{{ include "cachew.metadata" (list . $name .Release.Namespace) }}
spec:
  replicas: 1
  # Two at once would split the fleet, and a purge would miss half of it.
  strategy: { type: Recreate }
  selector:
    matchLabels: { {{ $label }} }
  template:
    {{- include "cachew.podMetadata" (list $redis.pod (print $label "\n" (include "cachew.meshLabels" .) | fromYaml) dict) | nindent 4 }}
    spec:
      {{- include "cachew.podSettings" (list . $redis.pod 999) | nindent 6 }}
      containers:
        - name: redis
          image: {{ toYaml $redis.image }}
          # The config comes on standard input, which keeps the password out of the process list. The password is
          # escaped, and loses the line break that a Secret made from a file has, as it does in the service.
          command:
            - sh
            - -c
            - |
              password=$(printf %s "$REDIS_PASSWORD" | tr -d '\r\n' | sed 's/["\\]/\\&/g')
              exec redis-server - <<END
              bind 0.0.0.0
              port 6379
              requirepass "$password"
              maxmemory {{ int64 $redis.maxMemoryMb }}mb
              maxmemory-policy volatile-lru
              dir /var/lib/cachew-redis
              appendonly yes
              save ""
              END
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: { name: {{ include "cachew.secretName" . | toYaml }}, key: redis-password }
          ports:
            - { name: tcp-redis, containerPort: 6379 }
          readinessProbe:
            tcpSocket: { port: tcp-redis }
            periodSeconds: 5
          livenessProbe:
            tcpSocket: { port: tcp-redis }
            periodSeconds: 10
          resources:
            {{- with $redis.resources }}
            {{- toYaml . | nindent 12 }}
            {{- else }}
            requests: { cpu: 250m, memory: {{ div (mul $redis.maxMemoryMb 5) 4 }}Mi }
            # Rewriting the log forks, which can double the memory.
            limits: { memory: {{ div (mul $redis.maxMemoryMb 5) 2 }}Mi }
            {{- end }}
          {{- include "cachew.confined" . | nindent 10 }}
          volumeMounts:
            - { name: data, mountPath: /var/lib/cachew-redis }
      volumes:
        - name: data
          persistentVolumeClaim: { claimName: {{ $name }} }
---
# Room for the log to double before it is rewritten, and for the new one beside it.
apiVersion: v1
kind: PersistentVolumeClaim
{{ include "cachew.metadata" (list . $name .Release.Namespace) }}
  {{- if not .Kustomize }}
  # It holds uploaded objects, and stays as the replicas' volumes do.
  annotations: { helm.sh/resource-policy: keep }
  {{- end }}
{{ include "cachew.claim" $redis }}
---
apiVersion: v1
kind: Service
{{ include "cachew.metadata" (list . $name .Release.Namespace) }}
spec:
  selector: { {{ $label }} }
  ports:
    - { name: tcp-redis, port: 6379, targetPort: tcp-redis }
{{- end }}
