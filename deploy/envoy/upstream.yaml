# Envoy forwards everything to the gate's proxy listener. Unlike a check, this lets the gate see
# the application's responses and cut open streams.
#   envoy --config-path upstream.yaml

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
                          route: {cluster: bailiff, timeout: 0s}
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: bailiff
      connect_timeout: 5s
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          # Below the gate's `shutdown.delay`, so that Envoy closes idle connections first, even
          # when the gate stops.
          common_http_protocol_options: {idle_timeout: 2s}
          # gRPC needs HTTP/2 on the way to the gate too.
          use_downstream_protocol_config:
            http_protocol_options: {}
            # With Envoy's default windows, a few paused downloads block the whole connection.
            http2_protocol_options:
              initial_stream_window_size: 262144
              initial_connection_window_size: 536870912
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
                    socket_address: {address: 127.0.0.1, port_value: 8080}
                  # The gate's ops listener.
                  health_check_config: {port_value: 9090}
