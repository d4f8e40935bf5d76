# Alert rules for Prometheus. Add this file to rule_files.
groups:
  - name: wirescale
    rules:
      - alert: WirescaleDown
        expr: up{job="wirescale"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The daemon on {{ $labels.instance }} does not answer, so its transparent tunnels carry nothing.
      - alert: WirescaleFallback
        expr: |
          wirescale_tunnel_up{kind="transparent"} == 0
          unless on (instance, interface) wirescale_tunnel_reason{code="paused"}
        for: 15m
        labels: { severity: info }
        annotations:
          summary: The traffic from {{ $labels.instance }} to {{ $labels.peer }} is on Tailscale. "wirescale status" says why.
      - alert: WirescaleTunnelDown
        expr: wirescale_tunnel_up{kind="configured"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The configured tunnel {{ $labels.interface }} on {{ $labels.instance }} carries nothing.
      - alert: WirescaleFlapping
        expr: increase(wirescale_fallbacks_total[1h]) > 10
        labels: { severity: info }
        annotations:
          summary: Traffic on {{ $labels.instance }} keeps moving between a tunnel and Tailscale. See "wirescale history".
      - alert: WirescaleKillSwitch
        expr: wirescale_exit_node_blocked == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The kill switch on {{ $labels.instance }} is blocking its internet traffic.
      - alert: WirescaleLeftPaused
        expr: wirescale_held{kind="pause"} == 1
        for: 1d
        labels: { severity: info }
        annotations:
          summary: Tunnels on {{ $labels.instance }} have been paused for a day. "wirescale resume" lifts that.
