# An application at 127.0.0.1:9000 behind authd at 127.0.0.1:8080, served on port 8000.
# authd needs trusted_proxies = ["127.0.0.1"].
#
# Every route and virtual host in this route_config is checked and cleaned.

static_resources:
  listeners:
    - address:
        socket_address: {address: 127.0.0.1, port_value: 8000}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: application
                use_remote_address: true # or a client could choose its own address
                http_protocol_options: {accept_http_10: true}
                upgrade_configs: [{upgrade_type: websocket}]
                stream_idle_timeout: 86400s # for quiet sockets and event streams
                route_config:
                  virtual_hosts:
                    - name: application
                      domains: ["*"]
                      routes:
                        # Only the pages: whoever reached /authd/check/ through here would count
                        # as a trusted proxy.
                        - &authd_pages
                          match:
                            safe_regex: {regex: '/authd/(sign-in|sign-out|account|static/[a-z]+\.[a-z]+)'}
                          route: {cluster: authd}
                          request_headers_to_add:
                            # For a client on this machine, Envoy would name its own outer address.
                            - header: &client
                                key: x-forwarded-for
                                value: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"
                              append_action: OVERWRITE_IF_EXISTS_OR_ADD
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - match: {prefix: /}
                          route: {cluster: application, timeout: 0s} # or a reply is cut at 15 s
                  # So that a route or a virtual host of yours can set one of the headers below.
                  most_specific_header_mutations_wins: true
                  request_headers_to_remove:
                    - x-forwarded-prefix # from which applications build their links
                    # Applications take these for the user, the path or a proxy.
                    - proxy
                    - x-original-url
                    - x-rewrite-url
                    - x-webauth-user
                    - x-webauth-email
                    - x-webauth-name
                    - x-webauth-fullname
                    - x-webauth-groups
                    - x-webauth-role
                    - x-remote-user
                    - x-remote-group
                    - x-remote-groups
                    - x-remote-name
                    - x-remote-email
                    - x-forwarded-user
                    - x-forwarded-login
                    - x-forwarded-name
                    - x-forwarded-email
                    - x-forwarded-groups
                    - x-forwarded-roles
                    - x-forwarded-uuid
                    - x-forwarded-preferred-username
                    - x-auth-request-user
                    - x-auth-request-email
                    - x-auth-request-groups
                    - x-auth-request-preferred-username
                    - gap-auth
                    - x-authentik-username
                    - x-authentik-uid
                    - x-authentik-name
                    - x-authentik-email
                    - x-authentik-groups
                    - x-authentik-entitlements
                    - x-vouch-user
                    - x-pomerium-claim-email
                    - x-pomerium-claim-groups
                    - x-pomerium-claim-user
                    - x-auth-user
                    - x-auth-username
                    - x-auth-userid
                    - x-auth-subject
                    - x-auth-email
                    - x-auth-groups
                    - x-auth-roles
                    - x-proxy-user
                    - x-proxy-roles
                    - es-security-runas-user
                    - x-auth-couchdb-username
                    - x-auth-couchdb-roles
                    - kubeflow-userid
                    - kubeflow-groups
                    - x-authenticated-user
                    - x-authenticated-name
                    - x-user
                    - x-username
                    - x-email
                    - x-groups
                    - x-role
                    - tailscale-user-login
                    - tailscale-user-name
                    - cf-access-authenticated-user-email
                    - x-goog-authenticated-user-email
                    - x-goog-authenticated-user-id
                    - x-amzn-oidc-identity
                    - x-ms-client-principal
                    - x-ms-client-principal-id
                    - x-ms-client-principal-name
                    - oidc_claim_sub
                    - oidc-claim-sub
                    - oidc_claim_email
                    - oidc-claim-email
                    - oidc_claim_groups
                    - oidc-claim-groups
                    - oidc_claim_preferred_username
                    - oidc-claim-preferred-username
                    - eppn
                    - persistent-id
                    - shib-identity-provider
                    - shib-session-id
                    - cas-user
                    - sm_user
                    - sm-user
                    - iv-user
                    - iv-groups
                    - client-cert
                    - x-client-cert
                    - x-client-dn
                    - x-client-verify
                    - x-forwarded-client-cert
                    - x-forwarded-tls-client-cert
                    - x-forwarded-tls-client-cert-info
                    - x-ssl-client-cert
                    - x-ssl-client-cn
                    - x-ssl-client-dn
                    - x-ssl-client-s-dn
                    - x-ssl-client-verify
                    - ssl-client-subject-dn
                    - ssl_client_cert
                    - ssl-client-cert
                    - ssl_client_s_dn
                    - ssl-client-s-dn
                    - ssl_client_verify
                    - ssl-client-verify
                    - x-arr-clientcert
                    - x-amzn-mtls-clientcert-subject
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      status_on_error: {code: ServiceUnavailable}
                      # All of them: authd needs the credentials, and refuses look-alikes of Remote-User.
                      allowed_headers:
                        patterns: [{safe_regex: {regex: ".*"}}]
                      # Whoever can set one of these can be anyone to [schemes.certificate].
                      disallowed_headers:
                        patterns: [{safe_regex: {regex: "[a-z-]*client-cert"}}]
                      http_service:
                        path_prefix: /authd/check/envoy
                        # The default of 200 ms is less than a password hash takes.
                        server_uri: {uri: "http://authd", cluster: authd, timeout: 30s}
                        authorization_request:
                          headers_to_add:
                            - *client
                            - {key: x-client-cert, value: "%DOWNSTREAM_PEER_CERT%"}
                            # authd has Envoy remove these if they are its own, unless the rule has
                            # mode = "observe". Write "none" if an application has Basic or WSSE
                            # logins of its own under an "anyone" rule.
                            - {key: x-authd-remove, value: "authorization,x-wsse"}
                        authorization_response:
                          allowed_upstream_headers:
                            patterns: [{prefix: remote-}, {exact: cookie}]
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: authd
      load_assignment:
        cluster_name: authd
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8080}}}
    - name: application
      load_assignment:
        cluster_name: application
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9000}}}
