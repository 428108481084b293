# What a runner's pod template needs: the ConfigMap of the CA, and the variables that name its files.
apiVersion: batch/v1
kind: Job
metadata:
  name: cachew-example
  namespace: ci
spec:
  backoffLimit: 0
  template:
    metadata:
      # The other kind of sidecar would keep the Job from ending.
      annotations: { sidecar.istio.io/nativeSidecar: "true" }
    spec:
      restartPolicy: Never
      containers:
        - name: job
          image: buildpack-deps:bookworm-scm
          command: [git, clone, --depth=1, "https://github.com/git/git.git", /tmp/git]
          env:
            - { name: SSL_CERT_FILE, value: /etc/cachew-ca/bundle.pem }
            - { name: GIT_SSL_CAINFO, value: /etc/cachew-ca/bundle.pem }
            - { name: CURL_CA_BUNDLE, value: /etc/cachew-ca/bundle.pem }
            - { name: NODE_EXTRA_CA_CERTS, value: /etc/cachew-ca/bundle.pem }
            - { name: REQUESTS_CA_BUNDLE, value: /etc/cachew-ca/bundle.pem }
            - { name: CARGO_HTTP_CAINFO, value: /etc/cachew-ca/bundle.pem }
            - name: JAVA_TOOL_OPTIONS
              value: -Djavax.net.ssl.trustStore=/etc/cachew-ca/truststore.jks -Djavax.net.ssl.trustStoreType=JKS
          volumeMounts:
            - { name: cachew-ca, mountPath: /etc/cachew-ca, readOnly: true }
      volumes:
        - name: cachew-ca
          configMap: { name: cachew-ca }
