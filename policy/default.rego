# The policy that holds when the config has no opa block.
# After an edit, rebuild default.wasm: node --import tsx test/policy/build-default.ts
package cachew.authz

default allow := false

# A proxy on this machine may leave no trace in a request, so where there is a token, only the token counts.
allow if {
	input.local
	not data.admin_token_set
}

allow if input.admin

# Some reads are POSTs, such as git-upload-pack. No remote clone could work without them.
# No origin guards /admin or an uploaded object.
allow if {
	input.action == "read"
	not input.protocol in {"admin", "objects"}
}

# A webhook is guarded by its signature.
allow if input.protocol == "webhook"

# A request to an origin's own host would have reached it without the cache, and the origin still guards it.
allow if input.in_place
