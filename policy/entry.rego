# Compiled together with every custom policy. A bundle may be built with it too: see docs/authorization.md.
#
# net.cidr_contains takes no port, so on its own it never matches input.remote_addr, and a deny list lets everyone in.
# This evaluates the policy with a net.cidr_contains that drops the port from that one value.
package cachew.entry

allow := verdict if {
	verdict := data.cachew.authz.allow with net.cidr_contains as cidr_contains
}

lend := verdict if {
	verdict := data.cachew.authz.lend with net.cidr_contains as cidr_contains
}

vouch := verdict if {
	verdict := data.cachew.authz.vouch with net.cidr_contains as cidr_contains
}

cidr_contains(cidr, address) := net.cidr_contains(cidr, remote_ip) if {
	address == input.remote_addr
} else := net.cidr_contains(cidr, address)

# From remote_addr, because the input of a Rego test may have no remote_ip.
remote_ip := trim_prefix(split(input.remote_addr, "]")[0], "[") if {
	startswith(input.remote_addr, "[")
} else := host if {
	[host, _] := split(input.remote_addr, ":")
} else := input.remote_addr
