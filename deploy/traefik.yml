# Traefik's start-up settings for traefik-routes.yml. From the folder that holds both:
#
#     traefik --configFile=traefik.yml
#
# Off loopback, give the entry point TLS: nothing else protects a request's body here.

global:
  checkNewVersion: false
  sendAnonymousUsage: false

entryPoints:
  guarded:
    address: 127.0.0.1:8080

providers:
  file:
    filename: traefik-routes.yml
