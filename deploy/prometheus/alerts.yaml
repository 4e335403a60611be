# Add this to `rule_files`, and scrape every gate's and authority's ops listener as
# the job `bailiff`.

groups:
  - name: bailiff
    rules:
      - alert: BailiffDown
        expr: up{job="bailiff"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The gate does not answer scrapes.

      - alert: BailiffNotReady
        expr: bailiff_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The gate is not ready. /readyz says why.

      - alert: BailiffReloadFailing
        expr: bailiff_reload_failing == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A change to {{ $labels.source }} is not in force. The audit log has the cause.

      - alert: BailiffNoKeys
        expr: bailiff_keys == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: There is no usable key of {{ $labels.issuer }}, so its tokens are refused.

      - alert: BailiffRevocationListFull
        expr: bailiff_revocation_list_full == 1
        labels: {severity: critical}
        annotations:
          summary: Warrants can't revoke more tokens. Raise limits.interceptions.

      - alert: BailiffInterceptionsUnsaved
        expr: bailiff_store_unsaved > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A restart would lose revocations. Check the disk before restarting.

      - alert: BailiffUpstreamFailing
        expr: |
          sum without (reason) (rate(bailiff_upstream_errors_total[5m]))
            / sum without (decision, reason) (rate(bailiff_decisions_total{decision="allow"}[5m]))
            > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of allowed requests end in a 502 or 504.

      - alert: BailiffTokensInvalid
        expr: |
          sum without (decision, reason) (rate(bailiff_decisions_total{reason="token_invalid"}[5m]))
            / sum without (decision, reason) (rate(bailiff_decisions_total[5m]))
            > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 25% of requests have an invalid token. A signing key may be missing.

      - alert: BailiffConnectionsRefused
        expr: increase(bailiff_connections_refused_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Connections are being closed at limits.connections.

      - alert: BailiffLogLinesDropped
        expr: increase(bailiff_log_lines_dropped_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.log }} log is losing lines, because its reader is too slow.

      - alert: BailiffRestartRequired
        expr: bailiff_restart_required == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A config change waits for a restart.

      # This fires well before `max_stale` (five minutes by default), when the gate starts to refuse
      # every token.
      - alert: BailiffFeedStale
        expr: bailiff_feed_staleness_seconds > 30
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: New revocations and warrants are not arriving from the authority or its store.

      - alert: BailiffReportsFailing
        expr: increase(bailiff_feed_report_failures_total[3m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Tokens that this gate intercepts still work at the others.

      # 501 is left out, because it is the health route's answer before `operator init`.
      - alert: BailiffAuthorityFailing
        expr: |
          sum without (status) (rate(bailiff_authority_requests_total{status=~"500|503"}[5m]))
            / sum without (status) (rate(bailiff_authority_requests_total[5m]))
            > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 5% of requests to the authority fail. Check its store.
