# ../istio, and an Envoy that answers for the listed hosts under their own names. It changes no traffic:
# service-entries.yaml does. See "Unchanged URLs" in docs/istio.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../istio
  - egress.yaml
images:
  # As in ../kubernetes/kustomization.yaml.
  - name: cachew-envoy
    newName: registry.example.com/cachew-envoy
    newTag: 0.1.0
