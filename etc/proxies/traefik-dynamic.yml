# An application at 127.0.0.1:9000 behind authd at 127.0.0.1:8080, for Traefik's file provider.
# authd needs trusted_proxies = ["127.0.0.1"].

http:
  routers:
    application:
      rule: PathPrefix(`/`)
      middlewares: [authd, no-credentials]
      service: application

  middlewares:
    authd:
      forwardAuth:
        address: http://127.0.0.1:8080/authd/check/forward
        trustForwardHeader: false
        authResponseHeaders: [Remote-User, Remote-Groups, Remote-Name, Remote-Email, Remote-Scheme]
    # Leave this out if the application has logins of its own under an "anyone" rule.
    no-credentials:
      headers:
        customRequestHeaders:
          Authorization: ""
          X-WSSE: ""

  services:
    application:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:9000
