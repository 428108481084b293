# The service's config under docker compose. Envoy's is made from it too.
# A saved edit applies by itself. docs/reload.md lists the keys that need: docker compose up -d --force-recreate

# The name that clients use. The certificate is made for it, as well as for localhost and cachew.local.
# url = "https://cachew.example.com:8443"

origin "github.com" {
  alias = "github"
  url   = "https://github.com"
}

# Any other public host is fetched on demand. "deny" keeps the cache to the origins above.
unlisted-origins = "public"

# Makes both ports an HTTP proxy, and lets the egress start. With "public" above, it tunnels to any public host.
# strategy proxy {}

cache memory {}
cache disk {
  limit-mb = 20000
}
cache redis {
  url      = "redis://redis:6379"
  password = "${REDIS_PASSWORD}"
}

# The rest ties the containers together. setup.sh sets CACHEW_STATE, so that the certificate lands by Envoy.
state         = "${CACHEW_STATE:-/var/lib/cachew}"
ticket-secret = "${CACHEW_SECRET}"
admin-token   = "${CACHEW_ADMIN}"
bind          = "0.0.0.0:8080"

tls {
  bind = "0.0.0.0:8443"
}
listen {
  extproc = "0.0.0.0:9001"
  stream  = "0.0.0.0:9002"
}
