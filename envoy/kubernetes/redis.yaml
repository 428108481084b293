# Rendered from ../helm by `npm run manifests`, which overwrites edits.
# To use a Redis of your own, drop this file and change the url in cachew.hcl.

# One Redis. While it is away the replicas serve from their own tiers. It keeps a log of its writes, since a Redis that
# restarts empty loses every uploaded object.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: redis
  namespace: cachew
spec:
  replicas: 1
  # Two at once would split the fleet, and a purge would miss half of it.
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/name: cachew-redis }
  template:
    metadata:
      labels:
        app.kubernetes.io/name: cachew-redis
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: redis
          image: redis:7.4-bookworm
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
              maxmemory 2048mb
              maxmemory-policy volatile-lru
              dir /var/lib/cachew-redis
              appendonly yes
              save ""
              END
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: { name: cachew, key: redis-password }
          ports:
            - { name: tcp-redis, containerPort: 6379 }
          readinessProbe:
            tcpSocket: { port: tcp-redis }
            periodSeconds: 5
          livenessProbe:
            tcpSocket: { port: tcp-redis }
            periodSeconds: 10
          resources:
            requests: { cpu: 250m, memory: 2560Mi }
            # Rewriting the log forks, which can double the memory.
            limits: { memory: 5120Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/cachew-redis }
      volumes:
        - name: data
          persistentVolumeClaim: { claimName: redis }
---
# Room for the log to double before it is rewritten, and for the new one beside it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: redis
  namespace: cachew
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 10Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: redis
  namespace: cachew
spec:
  selector: { app.kubernetes.io/name: cachew-redis }
  ports:
    - { name: tcp-redis, port: 6379, targetPort: tcp-redis }
