# How `npm run manifests` renders the kustomize files from the chart, as the release cachew in the namespace cachew.
values:
  origins:
    - host: github.com
      alias: github
      url: https://github.com
      directRoute: true
    - host: git.example.com
      url: http://git.git.svc.cluster.local
      routes: ["outbound|80||git.git.svc.cluster.local", "httproute/git/git/*"]
  storage: { diskLimitMb: 50000, mirrorLimitMb: 50000 }

renderings:
  - values: { gateway: none }
    files:
      kubernetes/cachew.hcl:
        templates: [cachew.config]
        note: Under `routes`, keep the name for your mesh.
      kubernetes/policy.rego: { templates: [cachew.policy] }
      kubernetes/cachew.yaml: { templates: [cachew.yaml] }
      kubernetes/network-policy.yaml: { templates: [network-policy.yaml] }
      kubernetes/redis.yaml:
        templates: [redis.yaml]
        note: To use a Redis of your own, drop this file and change the url in cachew.hcl.

  - values:
      gateway: istio
      host: cachew.example.com
      tlsSecret: cachew-tls
      istio:
        inPlace: [git.example.com]
        sidecars: [{ namespace: ci, hosts: [git.git.svc.cluster.local] }]
      egress: { enabled: true, hosts: [github.com] }
    files:
      istio/service.yaml: { templates: [istio/service.yaml] }
      istio/gateway-filter.yaml:
        templates: [istio/gateway-filter.yaml]
        note: Adds the filter to the ingress gateway, turned off. gateway-in-place.yaml and gateway-prefix.yaml turn it on.
      istio/gateway-in-place.yaml:
        templates: [istio/gateway-in-place.yaml]
        note: |
          Caches a host that the gateway already serves, with no change to its clients or its VirtualService.
          Make a copy, under another name, for each host.
      istio/gateway-prefix.yaml:
        templates: [istio/gateway-prefix.yaml]
        note: Gives the cache a host of its own, for prefix URLs (https://cachew.example.com/github/acme/app.git) and /admin.
      istio/sidecar.yaml:
        templates: [istio/sidecar.yaml]
        note: |
          Caches what the pods of the namespace `ci` fetch from one host over plain HTTP, in their own sidecars.
          Never apply it to the cache's own namespace, whose fetches would come back to it.
      egress/egress.yaml: { templates: [egress.yaml, istio/peer-authentication.yaml] }
      egress/service-entries.yaml:
        templates: [istio/service-entries.yaml]
        note: |
          Sends one host's port 443, from the pods of the namespace `ci`, to the egress. Copy it for each host that the proxy
          serves. Those pods must trust the CA first, as in job.yaml.

  - values:
      gateway: envoy-gateway
      host: cachew.example.com
      tlsSecret: cachew-tls
      envoyGateway:
        inPlace: [{ namespace: git, routes: [git], hosts: [git.example.com] }]
    files:
      gateway/network-policy.yaml: { templates: [envoy-gateway/network-policy.yaml] }
      gateway/gateway.yaml:
        templates: [envoy-gateway/gateway.yaml]
        note: |
          A Gateway that is ready for the filter. If you have one already, do not apply this file: merge `filterOrder` into its
          EnvoyProxy and `headers` into its ClientTrafficPolicy, since a Gateway takes only one of each.
      gateway/in-place.yaml:
        templates: [envoy-gateway/in-place.yaml]
        note: Caches the HTTPRoute `git` of the namespace `git`, which you already have, with no change to it or to its clients.
      gateway/prefix.yaml:
        templates: [envoy-gateway/prefix.yaml]
        note: Gives the cache a host of its own, for prefix URLs (https://cachew.example.com/github/acme/app.git) and /admin.
