# Envoy asks the gate over HTTP, then forwards to the application itself.
#   envoy --config-path http.yaml

static_resources:
  listeners:
    - name: front
      address:
        # To take outside traffic, change the address and add TLS.
        socket_address: {address: 127.0.0.1, port_value: 8000}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: front
                # Without this, Envoy believes the client's own X-Forwarded-For.
                use_remote_address: true
                # Room for a large token, and for the identity headers made from it.
                max_request_headers_kb: 96
                upgrade_configs: [{upgrade_type: websocket}]
                route_config:
                  # Frameworks trust these headers, so a client must not set them.
                  request_headers_to_remove:
                    - forwarded
                    - x-forwarded-client-cert
                    - x-forwarded-host
                    - x-forwarded-method
                    - x-forwarded-port
                    - x-forwarded-prefix
                    - x-forwarded-scheme
                    - x-forwarded-server
                    - x-forwarded-ssl
                    - x-forwarded-uri
                    - x-original-method
                    - x-original-uri
                    - x-original-url
                    - x-real-ip
                    - x-rewrite-url
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          # The default, 15 s for a whole response, would cut streams.
                          route: {cluster: app, timeout: 0s}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      # While the gate is down, nothing passes.
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      # Otherwise Envoy joins repeated headers with commas, which garbles cookies.
                      encode_raw_headers: true
                      # Envoy sends only these headers, plus Host and Authorization. Never add
                      # content-type: with the gate down, Envoy would answer its own check of a
                      # gRPC request with a 200, and let it in.
                      allowed_headers:
                        patterns:
                          - exact: access-control-request-method
                          - exact: cookie
                          - exact: origin
                          - exact: x-forwarded-for
                          - exact: x-request-id
                          # The gate must see a service or batch token to have it removed.
                          - exact: x-vault-token
                          # The gate must see spellings such as X_Auth_Subject to have them removed.
                          # Add any `forward_claims` header with another prefix, here and below.
                          - safe_regex: {regex: "x[^a-z0-9]auth[^a-z0-9].*"}
                      http_service:
                        # A check can wait 3 s for a new signing key.
                        server_uri: {uri: "http://bailiff", cluster: bailiff, timeout: 5s}
                        # The same as the listener's `path_prefix`.
                        path_prefix: /check
                        authorization_response:
                          allowed_upstream_headers:
                            patterns:
                              - prefix: x-auth-
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: app
      connect_timeout: 5s
      load_assignment:
        cluster_name: app
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 3000}

    - name: bailiff
      connect_timeout: 5s
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          # Below the gate's `shutdown.delay`, so that Envoy closes idle connections first, even
          # when the gate stops.
          common_http_protocol_options: {idle_timeout: 2s}
          explicit_http_config: {http_protocol_options: {}}
      # With several gates, Envoy avoids a gate that has no keys yet or is shutting down.
      health_checks:
        - http_health_check: {path: /readyz}
          interval: 1s
          no_traffic_interval: 1s
          timeout: 5s
          healthy_threshold: 1
          unhealthy_threshold: 2
      load_assignment:
        cluster_name: bailiff
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8082}
                  # The gate's ops listener.
                  health_check_config: {port_value: 9090}
