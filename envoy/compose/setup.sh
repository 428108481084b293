# Runs before the other containers, at every `docker compose up`. What an earlier run made is kept.
set -eu
umask 077

cd /var/lib/cachew-secrets
for name in ticket-secret admin-token redis-password; do
  if [ ! -s "$name" ]; then
    node -p 'crypto.randomBytes(32).toString("hex")' >"$name.new"
    mv "$name.new" "$name"
  fi
done

# This also makes the local CA, once, and a new certificate.
cd /var/lib/cachew-envoy
CACHEW_STATE=$PWD sh /etc/cachew/with-secrets.sh cachew envoy-config --directory . --service-host=cachew --egress 0.0.0.0:443

# For jobs: the proxy's CA with the usual authorities, as PEM and for Java. Without strategy proxy there is none, and any
# other mistake has stopped this already.
if CACHEW_STATE=$PWD sh /etc/cachew/with-secrets.sh cachew certificates >proxy-ca.pem 2>/dev/null; then
  umask 022
  cachew env --no-proxy --ca-file proxy-ca.pem --directory /var/lib/cachew-ca >/dev/null
  chmod 755 /var/lib/cachew-ca
fi
