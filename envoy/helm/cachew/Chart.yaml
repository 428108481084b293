apiVersion: v2
name: cachew
description: A cache for git, OCI images and downloads, behind its own Envoy, Istio or Envoy Gateway
type: application
version: 0.1.0
appVersion: 0.1.0
# A preStop sleep needs it.
kubeVersion: ">=1.30.0-0"
