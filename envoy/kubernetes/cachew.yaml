# Rendered from ../helm by `npm run manifests`, which overwrites edits.

apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cachew
  namespace: cachew
spec:
  replicas: 3
  serviceName: cachew-replicas
  # One stuck replica then holds up neither the others' return nor a rollback.
  podManagementPolicy: Parallel
  # Time for every Envoy to learn of a new replica before the next one goes. Many Kubernetes versions ignore it for
  # Parallel, so keep three replicas: one is then always known.
  minReadySeconds: 10
  selector:
    matchLabels: { app.kubernetes.io/name: cachew }
  template:
    metadata:
      labels:
        app.kubernetes.io/name: cachew
      annotations:
        prometheus.io/port: "9002"
        prometheus.io/scrape: "true"
    spec:
      # The preStop sleep, then shutdown-timeout, then 15 s for uploads to Redis and S3, and a margin.
      terminationGracePeriodSeconds: 160
      serviceAccountName: cachew
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: cachew }
      containers:
        - name: cachew
          image: cachew-envoy
          args: [serve, --config, /etc/cachew/cachew.hcl]
          env:
            - name: CACHEW_ADMIN
              valueFrom:
                secretKeyRef: { name: cachew, key: admin-token }
            - name: CACHEW_SECRET
              valueFrom:
                secretKeyRef: { name: cachew, key: ticket-secret }
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: { name: cachew, key: redis-password }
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
          resources:
            limits:
              memory: 4Gi
            requests:
              cpu: "1"
              memory: 1Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: state, mountPath: /var/lib/cachew }
            - { name: config, mountPath: /etc/cachew, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: config
          configMap: { name: cachew }
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 120Gi }
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: cachew
  namespace: cachew
---
apiVersion: v1
kind: Service
metadata:
  name: cachew
  namespace: cachew
spec:
  selector: { app.kubernetes.io/name: cachew }
  # Istio reads each port's protocol from the start of its name.
  ports:
    - { name: grpc-hook, port: 9001, targetPort: grpc-hook }
    - { name: http-stream, port: 9002, targetPort: http-stream }
---
# One address for each replica, for an Envoy that finds them by DNS.
apiVersion: v1
kind: Service
metadata:
  name: cachew-replicas
  namespace: cachew
spec:
  clusterIP: None
  selector: { app.kubernetes.io/name: cachew }
  ports:
    - { name: grpc-hook, port: 9001, targetPort: grpc-hook }
    - { name: http-stream, port: 9002, targetPort: http-stream }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cachew
  namespace: cachew
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: cachew }
