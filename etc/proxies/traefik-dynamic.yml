# An application at 127.0.0.1:9000 behind authd at 127.0.0.1:8080, for Traefik's file provider.
# authd needs trusted_proxies = ["127.0.0.1"].
#
# Traefik checks only a router that has `middlewares: [authd]`. Give that to each one that you add.

http:
  routers:
    application:
      rule: PathPrefix(`/`)
      priority: 1 # after any router of yours
      middlewares: [authd]
      service: application
    # Only the pages: whoever reached /authd/check/ through here would count as a trusted proxy.
    authd-pages:
      rule: PathRegexp(`^/authd/(sign-in|sign-out|account|static/[a-z]+\.[a-z]+)$`)
      priority: 1000000 # before any router of yours
      service: authd

  services:
    application:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:9000
    authd:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:8080

  middlewares:
    authd:
      chain:
        middlewares: [authd-forget, clean, authd-certificate, authd-check]
    # The check replaces these, so authd need not refuse a client's own.
    authd-forget:
      headers:
        customRequestHeaders:
          Remote-User: ""
          Remote-Groups: ""
          Remote-Name: ""
          Remote-Email: ""
          Remote-Scheme: ""
    # Sets X-Forwarded-Tls-Client-Cert. Whoever can set that, or another such header, can be anyone
    # to [schemes.certificate], so `clean` must come first.
    authd-certificate:
      passTLSClientCert:
        pem: true
    authd-check:
      forwardAuth:
        address: http://127.0.0.1:8080/authd/check/traefik
        # trustForwardHeader is left out: with true, a proxy further out could name another host,
        # and with false, Traefik keeps the certificate from authd.
        # Each is replaced by authd's, or removed if authd gives none.
        authResponseHeaders:
          - Remote-User
          - Remote-Groups
          - Remote-Name
          - Remote-Email
          - Remote-Scheme
          - Cookie
          # authd gives back all but its own, and those too under a rule with mode = "observe".
          # Remove these two if an application has Basic or WSSE logins under an "anyone" rule.
          - Authorization
          - X-WSSE
    clean:
      headers:
        customRequestHeaders:
          # Applications take these for the user, the path or a proxy.
          Proxy: ""
          X-Original-URL: ""
          X-Rewrite-URL: ""
          X-WEBAUTH-USER: ""
          X-WEBAUTH-EMAIL: ""
          X-WEBAUTH-NAME: ""
          X-WEBAUTH-FULLNAME: ""
          X-WEBAUTH-GROUPS: ""
          X-WEBAUTH-ROLE: ""
          X-Remote-User: ""
          X-Remote-Group: ""
          X-Remote-Groups: ""
          X-Remote-Name: ""
          X-Remote-Email: ""
          X-Forwarded-User: ""
          X-Forwarded-Login: ""
          X-Forwarded-Name: ""
          X-Forwarded-Email: ""
          X-Forwarded-Groups: ""
          X-Forwarded-Roles: ""
          X-Forwarded-Uuid: ""
          X-Forwarded-Preferred-Username: ""
          X-Auth-Request-User: ""
          X-Auth-Request-Email: ""
          X-Auth-Request-Groups: ""
          X-Auth-Request-Preferred-Username: ""
          GAP-Auth: ""
          X-Authentik-Username: ""
          X-Authentik-Uid: ""
          X-Authentik-Name: ""
          X-Authentik-Email: ""
          X-Authentik-Groups: ""
          X-Authentik-Entitlements: ""
          X-Vouch-User: ""
          X-Pomerium-Claim-Email: ""
          X-Pomerium-Claim-Groups: ""
          X-Pomerium-Claim-User: ""
          X-Auth-User: ""
          X-Auth-Username: ""
          X-Auth-Userid: ""
          X-Auth-Subject: ""
          X-Auth-Email: ""
          X-Auth-Groups: ""
          X-Auth-Roles: ""
          X-Proxy-User: ""
          X-Proxy-Roles: ""
          Es-Security-Runas-User: ""
          X-Auth-CouchDB-UserName: ""
          X-Auth-CouchDB-Roles: ""
          Kubeflow-Userid: ""
          Kubeflow-Groups: ""
          X-Authenticated-User: ""
          X-Authenticated-Name: ""
          X-User: ""
          X-Username: ""
          X-Email: ""
          X-Groups: ""
          X-Role: ""
          Tailscale-User-Login: ""
          Tailscale-User-Name: ""
          Cf-Access-Authenticated-User-Email: ""
          X-Goog-Authenticated-User-Email: ""
          X-Goog-Authenticated-User-Id: ""
          X-Amzn-Oidc-Identity: ""
          X-MS-Client-Principal: ""
          X-MS-Client-Principal-Id: ""
          X-MS-Client-Principal-Name: ""
          OIDC_CLAIM_sub: ""
          OIDC-CLAIM-sub: ""
          OIDC_CLAIM_email: ""
          OIDC-CLAIM-email: ""
          OIDC_CLAIM_groups: ""
          OIDC-CLAIM-groups: ""
          OIDC_CLAIM_preferred_username: ""
          OIDC-CLAIM-preferred-username: ""
          eppn: ""
          persistent-id: ""
          Shib-Identity-Provider: ""
          Shib-Session-ID: ""
          CAS-User: ""
          SM_USER: ""
          SM-USER: ""
          iv-user: ""
          iv-groups: ""
          Client-Cert: ""
          X-Client-Cert: ""
          X-Client-DN: ""
          X-Client-Verify: ""
          X-Forwarded-Client-Cert: ""
          X-Forwarded-Tls-Client-Cert: ""
          X-Forwarded-Tls-Client-Cert-Info: ""
          X-SSL-Client-Cert: ""
          X-SSL-Client-CN: ""
          X-SSL-Client-DN: ""
          X-SSL-Client-S-DN: ""
          X-SSL-Client-Verify: ""
          SSL-Client-Subject-DN: ""
          SSL_CLIENT_CERT: ""
          SSL-CLIENT-CERT: ""
          SSL_CLIENT_S_DN: ""
          SSL-CLIENT-S-DN: ""
          SSL_CLIENT_VERIFY: ""
          SSL-CLIENT-VERIFY: ""
          X-ARR-ClientCert: ""
          X-Amzn-Mtls-Clientcert-Subject: ""
