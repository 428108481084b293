# Rendered from ../helm by `npm run manifests`, which overwrites edits.

# Envoy's config is made from the service's own cachew.hcl, so a host is listed once. It follows an edit, and a renewed
# certificate, with no restart.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cachew-egress
  namespace: cachew
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/name: envoy, app.kubernetes.io/instance: cachew-egress }
  template:
    # The service's NetworkPolicy lets this name reach the hook. A sidecar would hide the client's address, and route
    # by Host what must go to one replica.
    metadata:
      labels:
        app.kubernetes.io/instance: cachew-egress
        app.kubernetes.io/name: envoy
        sidecar.istio.io/inject: "false"
    spec:
      terminationGracePeriodSeconds: 130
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
            matchLabels: { app.kubernetes.io/instance: cachew-egress }
      initContainers:
        - name: first-config
          image: cachew-envoy
          args:
            - envoy-config
            - --config=/etc/cachew/cachew.hcl
            - --directory=/var/lib/cachew
            - --service-host=cachew-replicas.cachew.svc.cluster.local
            - --egress=0.0.0.0:8443
          env:
            - { name: CACHEW_CA_CERT, value: /etc/cachew-ca/tls.crt }
            - { name: CACHEW_CA_KEY, value: /etc/cachew-ca/tls.key }
            # cachew.hcl names these, and this pod has no use for them.
            - { name: CACHEW_ADMIN, value: unused }
            - { name: CACHEW_SECRET, value: unused }
            - { name: REDIS_PASSWORD, value: unused }
          resources:
            requests: { cpu: 10m, memory: 128Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/cachew, readOnly: true }
            - { name: ca, mountPath: /etc/cachew-ca, readOnly: true }
            - { name: state, mountPath: /var/lib/cachew }
      containers:
        - name: envoy
          image: envoyproxy/envoy:v1.40.2
          # A connection to a listener that an edit has replaced ends after its request, however long that takes.
          command: [envoy, --disable-hot-restart, --concurrency, "2", --log-level, warn]
          args: [--drain-strategy, immediate, --drain-time-s, "86400", -c, /var/lib/cachew/egress.json]
          ports:
            - { name: tls, containerPort: 8443 }
          readinessProbe:
            tcpSocket: { port: tls }
            periodSeconds: 5
          lifecycle:
            # The pod leaves its Service at once, and Envoy cuts what is left when it is told to stop.
            preStop:
              sleep: { seconds: 120 }
          resources:
            limits:
              memory: 2Gi
            requests:
              cpu: 500m
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          # It gets each host's key, and not the CA's.
          volumeMounts:
            - { name: state, mountPath: /var/lib/cachew, readOnly: true }
        - name: config
          image: cachew-envoy
          args:
            - envoy-config
            - --config=/etc/cachew/cachew.hcl
            - --directory=/var/lib/cachew
            - --service-host=cachew-replicas.cachew.svc.cluster.local
            - --egress=0.0.0.0:8443
            - --watch
          env:
            - { name: CACHEW_CA_CERT, value: /etc/cachew-ca/tls.crt }
            - { name: CACHEW_CA_KEY, value: /etc/cachew-ca/tls.key }
            # cachew.hcl names these, and this pod has no use for them.
            - { name: CACHEW_ADMIN, value: unused }
            - { name: CACHEW_SECRET, value: unused }
            - { name: REDIS_PASSWORD, value: unused }
          resources:
            requests: { cpu: 10m, memory: 128Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/cachew, readOnly: true }
            - { name: ca, mountPath: /etc/cachew-ca, readOnly: true }
            - { name: state, mountPath: /var/lib/cachew }
      volumes:
        - name: config
          configMap: { name: cachew }
        - name: ca
          secret: { secretName: cachew-proxy-ca, defaultMode: 288 } # 0440
        - name: state
          emptyDir: { medium: Memory }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cachew-egress
  namespace: cachew
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/instance: cachew-egress }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cachew-egress
  namespace: cachew
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/instance: cachew-egress }
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: ci }
      ports:
        - port: 8443
---
apiVersion: v1
kind: Service
metadata:
  name: cachew-egress
  namespace: cachew
spec:
  selector: { app.kubernetes.io/instance: cachew-egress }
  ports:
    - { name: tls, port: 443, targetPort: tls }
---
# The egress and the proxy have no sidecar, so a mesh that requires mutual TLS would shut them out. NetworkPolicies
# still guard these ports.
apiVersion: security.istio.io/v1
kind: PeerAuthentication
metadata:
  name: cachew-from-egress
  namespace: cachew
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: cachew }
  portLevelMtls:
    "9001": { mode: PERMISSIVE }
    "9002": { mode: PERMISSIVE }
