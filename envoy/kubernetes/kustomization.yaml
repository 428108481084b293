# The service and its Redis, with no Envoy. ../istio and ../gateway build on it. See docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: cachew
resources:
  - namespace.yaml
  - cachew.yaml
  - redis.yaml
  - network-policy.yaml
# The ConfigMap keeps its name, so the replicas take up an edit with no restart.
configMapGenerator:
  - name: cachew
    files: [cachew.hcl, policy.rego]
    options: { disableNameSuffixHash: true }
images:
  # Build the Dockerfile, push it, and name it here.
  - name: cachew-envoy
    newName: registry.example.com/cachew-envoy
    newTag: 0.1.0
