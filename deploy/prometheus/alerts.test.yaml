# Each alert is quiet for five healthy minutes, and fires once its fault has lasted.
#   promtool test rules alerts.test.yaml

rule_files: [alerts.yaml]

tests:
  - interval: 1m
    input_series:
      - series: up{job="bailiff"}
        values: 1x4 0x20
    alert_rule_test:
      - {alertname: BailiffDown, eval_time: 4m}
      - {alertname: BailiffDown, eval_time: 6m}
      - alertname: BailiffDown
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: bailiff, severity: critical}
            exp_annotations:
              summary: The gate does not answer scrapes.

  - interval: 1m
    input_series:
      - series: bailiff_ready{job="bailiff"}
        values: 1x4 0x20
    alert_rule_test:
      - {alertname: BailiffNotReady, eval_time: 4m}
      - {alertname: BailiffNotReady, eval_time: 9m}
      - alertname: BailiffNotReady
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: bailiff, severity: critical}
            exp_annotations:
              summary: The gate is not ready. /readyz says why.

  - interval: 1m
    input_series:
      - series: bailiff_reload_failing{job="bailiff",source="warrants"}
        values: 0x4 1x20
    alert_rule_test:
      - {alertname: BailiffReloadFailing, eval_time: 4m}
      - {alertname: BailiffReloadFailing, eval_time: 6m}
      - alertname: BailiffReloadFailing
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: bailiff, severity: critical, source: warrants}
            exp_annotations:
              summary: A change to warrants is not in force. The audit log has the cause.

  - interval: 1m
    input_series:
      - series: bailiff_keys{job="bailiff",issuer="idp"}
        values: 2x4 0x20
    alert_rule_test:
      - {alertname: BailiffNoKeys, eval_time: 4m}
      - alertname: BailiffNoKeys
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: bailiff, severity: critical, issuer: idp}
            exp_annotations:
              summary: There is no usable key of idp, so its tokens are refused.

  - interval: 1m
    input_series:
      - series: bailiff_revocation_list_full{job="bailiff"}
        values: 0x4 1x20
    alert_rule_test:
      - {alertname: BailiffRevocationListFull, eval_time: 4m}
      - alertname: BailiffRevocationListFull
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: bailiff, severity: critical}
            exp_annotations:
              summary: Warrants can't revoke more tokens. Raise limits.interceptions.

  - interval: 1m
    input_series:
      - series: bailiff_store_unsaved{job="bailiff"}
        values: 0x4 3x20
    alert_rule_test:
      - {alertname: BailiffInterceptionsUnsaved, eval_time: 4m}
      - {alertname: BailiffInterceptionsUnsaved, eval_time: 5m}
      - alertname: BailiffInterceptionsUnsaved
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: bailiff, severity: critical}
            exp_annotations:
              summary: A restart would lose revocations. Check the disk before restarting.

  - interval: 1m
    input_series:
      - series: bailiff_upstream_errors_total{job="bailiff",reason="upstream_timeout"}
        values: 0+1x4 54+50x20
      - series: bailiff_decisions_total{job="bailiff",decision="allow",reason="allowed"}
        values: 0+100x25
    alert_rule_test:
      - {alertname: BailiffUpstreamFailing, eval_time: 4m}
      - {alertname: BailiffUpstreamFailing, eval_time: 9m}
      - alertname: BailiffUpstreamFailing
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: bailiff, severity: warning}
            exp_annotations:
              summary: Over 5% of allowed requests end in a 502 or 504.

  - interval: 1m
    input_series:
      - series: bailiff_decisions_total{job="bailiff",decision="deny",reason="token_invalid"}
        values: 0+1x4 504+500x20
      - series: bailiff_decisions_total{job="bailiff",decision="allow",reason="allowed"}
        values: 0+100x25
    alert_rule_test:
      - {alertname: BailiffTokensInvalid, eval_time: 4m}
      - {alertname: BailiffTokensInvalid, eval_time: 14m}
      - alertname: BailiffTokensInvalid
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: bailiff, severity: warning}
            exp_annotations:
              summary: Over 25% of requests have an invalid token. A signing key may be missing.

  - interval: 1m
    input_series:
      - series: bailiff_connections_refused_total{job="bailiff"}
        values: 0x4 1+1x20
    alert_rule_test:
      - {alertname: BailiffConnectionsRefused, eval_time: 4m}
      - alertname: BailiffConnectionsRefused
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: bailiff, severity: warning}
            exp_annotations:
              summary: Connections are being closed at limits.connections.

  - interval: 1m
    input_series:
      - series: bailiff_log_lines_dropped_total{job="bailiff",log="audit"}
        values: 0x4 1+1x20
    alert_rule_test:
      - {alertname: BailiffLogLinesDropped, eval_time: 4m}
      - alertname: BailiffLogLinesDropped
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: bailiff, severity: warning, log: audit}
            exp_annotations:
              summary: The audit log is losing lines, because its reader is too slow.

  - interval: 1m
    input_series:
      - series: bailiff_restart_required{job="bailiff"}
        values: 0x4 1x20
    alert_rule_test:
      - {alertname: BailiffRestartRequired, eval_time: 4m}
      - {alertname: BailiffRestartRequired, eval_time: 19m}
      - alertname: BailiffRestartRequired
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: bailiff, severity: warning}
            exp_annotations:
              summary: A config change waits for a restart.

  - interval: 1m
    input_series:
      - series: bailiff_feed_staleness_seconds{job="bailiff"}
        values: 0.5x4 60+60x20
    alert_rule_test:
      - {alertname: BailiffFeedStale, eval_time: 4m}
      - {alertname: BailiffFeedStale, eval_time: 5m}
      - alertname: BailiffFeedStale
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: bailiff, severity: critical}
            exp_annotations:
              summary: New revocations and warrants are not arriving from the authority or its store.

  - interval: 1m
    input_series:
      - series: bailiff_feed_report_failures_total{job="bailiff",instance="cut-off"}
        values: 0x4 60+60x20
      # As when the authority restarts.
      - series: bailiff_feed_report_failures_total{job="bailiff",instance="blip"}
        values: 0x4 10x20
    alert_rule_test:
      - {alertname: BailiffReportsFailing, eval_time: 4m}
      - {alertname: BailiffReportsFailing, eval_time: 9m}
      - alertname: BailiffReportsFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: bailiff, instance: cut-off, severity: warning}
            exp_annotations:
              summary: Tokens that this gate intercepts still work at the others.

  - interval: 1m
    input_series:
      - series: bailiff_authority_requests_total{job="bailiff",instance="broken",status="503"}
        values: 0x4 50+50x20
      - series: bailiff_authority_requests_total{job="bailiff",instance="broken",status="200"}
        values: 0+100x25
      - series: bailiff_authority_requests_total{job="bailiff",instance="new",status="501"}
        values: 0+100x25
      - series: bailiff_authority_requests_total{job="bailiff",instance="new",status="403"}
        values: 0+100x25
    alert_rule_test:
      - {alertname: BailiffAuthorityFailing, eval_time: 4m}
      - {alertname: BailiffAuthorityFailing, eval_time: 9m}
      - alertname: BailiffAuthorityFailing
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: bailiff, instance: broken, severity: critical}
            exp_annotations:
              summary: Over 5% of requests to the authority fail. Check its store.
