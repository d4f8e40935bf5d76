# Tailscale and wirescale in one network namespace. See docs/containers.md.
services:
  tailscale:
    image: docker.io/tailscale/tailscale:stable
    hostname: ${TS_HOSTNAME:?Set TS_HOSTNAME to the name of this node}
    environment:
      TS_AUTHKEY: ${TS_AUTHKEY:-}
      TS_AUTH_ONCE: "true"
      TS_STATE_DIR: /var/lib/tailscale
      # By default there is no tun device, and the socket is in the container's own /tmp.
      TS_USERSPACE: "false"
      TS_SOCKET: /var/run/tailscale/tailscaled.sock
    cap_add: [NET_ADMIN, NET_RAW]
    devices: [/dev/net/tun]
    # Containers cannot write to /proc/sys, so wirescale cannot set this itself.
    sysctls:
      net.ipv4.conf.all.src_valid_mark: 1
    volumes:
      - tailscale-state:/var/lib/tailscale
      - tailscale-socket:/var/run/tailscale
    restart: unless-stopped

  wirescale:
    image: wirescale:2.2.0
    # Load it from a release first, so that no registry's image of that name is taken for it.
    pull_policy: never
    network_mode: service:tailscale
    depends_on:
      tailscale: { condition: service_started, restart: true }
    environment:
      WIRESCALE_ACCEPT: ${WIRESCALE_ACCEPT:-}
      WIRESCALE_ON_DEMAND: ${WIRESCALE_ON_DEMAND:-}
      WIRESCALE_AUTO: ${WIRESCALE_AUTO:-}
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, NET_BIND_SERVICE, NET_RAW]
    security_opt: [no-new-privileges:true]
    volumes:
      - wirescale-state:/var/lib/wirescale
      - tailscale-socket:/var/run/tailscale:ro
    restart: unless-stopped

volumes:
  tailscale-state:
  tailscale-socket:
  wirescale-state:
