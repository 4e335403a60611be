# Envoy asks the gate over gRPC, then forwards to the application itself.
#   envoy --config-path grpc.yaml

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
                      transport_api_version: V3
                      # Otherwise Envoy joins repeated headers with commas, which garbles cookies.
                      encode_raw_headers: true
                      grpc_service:
                        envoy_grpc: {cluster_name: bailiff}
                        # A check can wait 3 s for a new signing key. The default is 200 ms.
                        timeout: 5s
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
          # Below the gate's `timeouts.idle`, so that Envoy closes idle connections first.
          common_http_protocol_options: {idle_timeout: 60s}
          explicit_http_config: {http2_protocol_options: {}}
      # With several gates, Envoy avoids a gate that has no keys yet or is shutting down.
      health_checks:
        - grpc_health_check: {}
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
                    socket_address: {address: 127.0.0.1, port_value: 8081}
