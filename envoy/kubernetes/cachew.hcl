# Rendered from ../helm by `npm run manifests`, which overwrites edits.
# Under `routes`, keep the name for your mesh.

# Reached by prefix, under /github/ on the cache's own host.
origin "github.com" {
  alias = "github"
  url = "https://github.com"
}

# Reached in place: clients keep their URLs. `url` must not lead back through the filter, and `routes` are the Envoy
# cluster (Istio) or routes (Envoy Gateway) that lead to it and nowhere else.
# An alias would serve it by prefix too, past any rule that the mesh has on those routes.
origin "git.example.com" {
  url = "http://git.git.svc.cluster.local"
  routes = ["outbound|80||git.git.svc.cluster.local","httproute/git/git/*"]
}

unlisted-origins = "deny"

strategy git {
  mirror-limit-mb = 50000
}
strategy github-releases {}
strategy hermit {}
strategy oci {}

# For ../egress, uncomment these lines. Only its pods set the variables, and so only they read the CA's key.
# strategy proxy {
#   ca-cert-file = "${CACHEW_CA_CERT:-}"
#   ca-key-file = "${CACHEW_CA_KEY:-}"
# }

opa {
  policy-file = "./policy.rego"
}

cache memory {
  limit-mb = 256
}
# Mirrors share the volume, so the two limits and the bodies on their way in must stay below its size.
cache disk {
  limit-mb = 50000
}
cache redis {
  url = "redis://redis.cachew.svc.cluster.local:6379"
  password = "${REDIS_PASSWORD}"
}

state = "/var/lib/cachew/state"
ticket-secret = "${CACHEW_SECRET}"
admin-token = "${CACHEW_ADMIN}"
shutdown-timeout = "120s"

listen {
  extproc = "0.0.0.0:9001"
  stream = "0.0.0.0:9002"
}
