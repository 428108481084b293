# Goes with entry.rego, for a policy that has the rule team. It stands apart because it would not compile beside a
# policy that has a function of that name.
package cachew.entry

team := name if {
	name := data.cachew.authz.team with net.cidr_contains as cidr_contains
}
