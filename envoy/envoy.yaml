# An Envoy that terminates TLS in front of `cachew serve`. From the package's folder:
#
#   cachew envoy-config --config envoy/cachew.hcl >/dev/null   # makes a local CA and a certificate in state/tls
#   cachew serve --config envoy/cachew.hcl &
#   envoy -c envoy/envoy.yaml
#
# The five numbered parts are what any other Envoy needs. docs/envoy.md has more on each.
static_resources:
  listeners:
    - name: https
      address:
        socket_address: { address: 127.0.0.1, port_value: 8443 }
      # Otherwise a second Envoy would share the port in silence.
      enable_reuse_port: false
      filter_chains:
        - transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                alpn_protocols: [h2, http/1.1]
                tls_certificates:
                  - certificate_chain: { filename: state/tls/cert.pem }
                    private_key: { filename: state/tls/key.pem }
          filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: https
                # The policy must see the connection's address, not one that a client claims in X-Forwarded-For.
                use_remote_address: true
                # nginx speaks HTTP/1.0 to a backend unless it is told otherwise.
                http_protocol_options: { accept_http_10: true }
                # Envoy buffers up to a stream's window for each slow client, and the default is 16 MiB or more.
                http2_protocol_options:
                  initial_stream_window_size: 1048576
                  initial_connection_window_size: 4194304
                # Just over the service's idle-timeout, so that the service is the one to explain a silent origin.
                stream_idle_timeout: 301s

                # 1. Only the hook may set the x-cachew-* headers, which choose the stream route.
                early_header_mutation_extensions:
                  - name: cachew
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                      mutations:
                        - remove_on_match:
                            key_matcher: { prefix: x-cachew- }

                http_filters:
                  # Put JWT, RBAC, ext_authz and rate limit filters here. One that follows the hook never sees a hit.
                  # If one decides by path, set normalize_path and merge_slashes above, so that it sees the hook's path.

                  # 2. The hook, last before the router.
                  - name: cachew
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                      grpc_service:
                        envoy_grpc: { cluster_name: cachew-hook, authority: cachew }
                      # The hook starts from the headers, and asks for a body only when it is small enough to buffer.
                      processing_mode: { request_header_mode: SEND, response_header_mode: SKIP }
                      allow_mode_override: true
                      # The default, 200 ms, is less than a look-up in Redis or S3 may take.
                      message_timeout: 5s
                      # While the service is down, requests get 500. With true, they follow the routes below with no policy.
                      failure_mode_allow: false
                      request_attributes:
                        [source.address, request.protocol, xds.route_name, connection.uri_san_peer_certificate]
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

                route_config:
                  virtual_hosts:
                    - name: cachew
                      domains: ["*"]
                      routes:
                        # 3. Large hits and misses. It must be first in every virtual host that has the hook,
                        #    or they go to the origin with the hook's ticket on them.
                        - name: cachew-stream
                          match:
                            prefix: /
                            headers:
                              - name: x-cachew-route
                                string_match: { exact: stream }
                          route:
                            cluster: cachew-stream
                            # The default would cut every download at 15 s.
                            timeout: 0s
                            # One repository goes to one replica, which fetches each pack once.
                            hash_policy:
                              - header: { header_name: x-cachew-key }
                            retry_policy:
                              retry_on: connect-failure,reset-before-request
                              num_retries: 2
                              host_selection_retry_max_attempts: 30
                              retry_host_predicate:
                                - name: envoy.retry_host_predicates.previous_hosts
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate

                        # NTLM and Negotiate sign in a connection that others then use.
                        # This refuses them if the filter fails open.
                        - name: cachew-connection-login
                          match:
                            prefix: /
                            headers:
                              - name: authorization
                                string_match:
                                  safe_regex: { regex: '(?i)\C*(^|,)\s*(ntlm|negotiate|kerberos|nego2)\C*' }
                          direct_response:
                            status: 403
                            body:
                              inline_string: "cachew: NTLM and Negotiate cannot be used through a cache, which shares its connections; use a token, sent as Basic or Bearer\n"

                        # Pushes take these, and so does everything else if the filter fails open.
                        # The name tells the hook that a route strips the prefix and leads to that origin.
                        - name: cachew-prefix/github.com
                          match: { prefix: /github/ }
                          route: { cluster: github, prefix_rewrite: /, host_rewrite_literal: github.com, timeout: 0s }
                        - name: cachew-prefix/github.com
                          match: { prefix: /git/github.com/ }
                          route: { cluster: github, prefix_rewrite: /, host_rewrite_literal: github.com, timeout: 0s }

                        # The hook answers or re-routes every other path, but a path with no route never reaches it.
                        - name: cachew-down
                          match: { prefix: / }
                          direct_response:
                            status: 503
                            body: { inline_string: "cachew: the service is down\n" }

  clusters:
    # 4. The hook's gRPC port. For replicas, list each one here and below, or use STRICT_DNS.
    - name: cachew-hook
      type: STATIC
      connect_timeout: 1s
      load_assignment:
        cluster_name: cachew-hook
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 9001 }
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
          # Envoy resets every ext_proc stream, and Node drops a connection after about 1,000 resets.
          # Without this, some requests fail under load, or skip the policy.
          common_http_protocol_options: { max_requests_per_connection: 900 }
      # The default of 1,024 would refuse a large fleet's burst.
      circuit_breakers: &roomy
        thresholds:
          - { max_connections: 50000, max_pending_requests: 50000, max_requests: 50000, max_retries: 50000 }
      # A replica that is shutting down fails its checks, and goes on serving until Envoy has noticed.
      health_checks:
        - grpc_health_check: {}
          interval: 1s
          no_traffic_interval: 1s
          timeout: 5s
          unhealthy_threshold: 1
          healthy_threshold: 1

    # 5. The stream port.
    - name: cachew-stream
      type: STATIC
      connect_timeout: 1s
      lb_policy: RING_HASH
      load_assignment:
        cluster_name: cachew-stream
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 9002 }
      circuit_breakers: *roomy
      # Git and curl take larger heads than Envoy's default of 60 KiB and 100 lines.
      typed_extension_protocol_options: &tolerant
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http_protocol_options: { allow_chunked_length: true } }
          common_http_protocol_options: { max_response_headers_kb: 320, max_headers_count: 5020 }
      health_checks:
        - http_health_check: { path: /_readiness }
          interval: 1s
          no_traffic_interval: 1s
          timeout: 5s
          unhealthy_threshold: 1
          healthy_threshold: 1

    - name: github
      type: LOGICAL_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 10s
      load_assignment:
        cluster_name: github
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: github.com, port_value: 443 }
      circuit_breakers: *roomy
      typed_extension_protocol_options: *tolerant
      transport_socket:
        name: envoy.transport_sockets.tls
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
          sni: github.com
          common_tls_context:
            tls_params: { tls_maximum_protocol_version: TLSv1_3 }
            # Envoy checks no certificate unless it is told to. This is Debian's and Ubuntu's bundle.
            validation_context:
              trusted_ca: { filename: /etc/ssl/certs/ca-certificates.crt }
              match_typed_subject_alt_names:
                - san_type: DNS
                  matcher: { exact: github.com }
