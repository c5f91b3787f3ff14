# Traefik serves an application, and asks the scaca gateway before each request.
# Give this to Traefik's file provider, as traefik.yml does, and change the addresses: the
# gateway's (port 8901) and the application's (port 3000). In scaca.toml:
#
#     [gateway]
#     listen = "127.0.0.1:8901"
#     aliases = ["http://127.0.0.1:8080"]    # the address that requesters use
#
#     [[resource]]
#     name = "wiki"                          # guards /wiki; all other paths are denied
#     roles = { read = "CompanyA.access" }

http:
  routers:
    application:
      rule: PathPrefix(`/`)
      middlewares: [scaca, no-store]
      service: application
    # For a resource with a `host`, these carry a browser's sign-in over from the gateway.
    scaca-sign-in:
      rule: Path(`/.scaca/start`) || PathPrefix(`/.scaca/arrive/`)
      service: scaca

  middlewares:
    scaca:
      forwardAuth:
        # The query makes the gateway answer with Cookie and Upgrade as the application is to get them.
        address: http://127.0.0.1:8901/.scaca/auth?for=traefik
        trustForwardHeader: false
        maxResponseBodySize: 65536
        # Each header of the client's that matches is dropped, and each of the gateway's is added.
        #   X-Scaca-*   who is asking
        #   _ and .     an application may read X_Scaca_User as X-Scaca-User
        #   Cookie      without scaca's own, with which the application could act as the user
        #   Upgrade     Traefik hides it from the gateway, so only one that was permitted may pass
        #   the rest    another address, method or path than the one that was permitted
        authResponseHeadersRegex: (?i)^x-scaca-|[_.]|^(cookie|upgrade|forwarded|x-http-method.*|x-method-override|x-original-.*|x-rewrite-url)$
    no-store:
      headers:
        customResponseHeaders:
          Cache-Control: no-store

  services:
    application:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
    scaca:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:8901
