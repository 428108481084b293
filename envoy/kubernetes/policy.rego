# Rendered from ../helm by `npm run manifests`, which overwrites edits.

# The default policy, less its trust in 127.0.0.1. The hook takes a caller's address on Envoy's word, and any pod that
# may reach the hook, as a sidecar's pod may, can speak as Envoy.
package cachew.authz

default allow := false

allow if input.admin

# No origin guards /admin or an uploaded object. To let jobs use objects without the admin token, add a rule.
allow if {
	input.action == "read"
	not input.protocol in {"admin", "objects"}
}

# A webhook is guarded by its signature.
allow if input.protocol == "webhook"

# A request to an origin's own host would have reached it without the cache, and the origin still guards it.
allow if input.in_place

# A login with lend = true also needs a rule named lend here, which says who may read with it. See docs/credentials.md.
