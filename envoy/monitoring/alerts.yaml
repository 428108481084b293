# Prometheus alerting rules. docs/monitoring.md says what each one means, and what to do about it.
# After an edit here or in dashboard.json, `npm run manifests` copies them into the Helm chart.
groups:
  - name: cachew
    rules:
      - alert: CachewDown
        expr: absent(cachew_build_info)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No replica of the cache can be scraped.

      - alert: CachewErrors
        # Only the answers that the cache made itself. An origin's failures have their own alert.
        expr: |
          sum by (job) (rate(cachew_requests_total{result="reply", code="5xx", reason!~"origin-.*|draining"}[5m]))
            / sum by (job) (rate(cachew_requests_total{protocol!~"health|metrics"}[5m])) > 0.01
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: The cache itself fails {{ $value | humanizePercentage }} of requests.

      - alert: CachewRequestsFailing
        expr: |
          sum by (job) (rate(cachew_failed_requests_total{reason!="client-left"}[5m]))
            / sum by (job) (rate(cachew_requests_total{protocol!~"health|metrics|admin|webhook"}[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests through the cache fail."

      - alert: CachewTicketsRefused
        expr: sum by (job) (rate(cachew_requests_total{reason="bad-ticket"}[5m])) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: Replicas refuse each other's tickets.

      - alert: CachewPolicyErrors
        expr: sum by (job) (rate(cachew_policy_decisions_total{decision="error"}[5m])) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: The policy fails on some requests, which are denied.

      - alert: CachewPolicyOutOfDate
        expr: cachew_policy_current == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot load the edited policy, and keeps the older one."

      - alert: CachewTierFailing
        expr: cachew_tier_up == 0 or rate(cachew_tier_faults_total[5m]) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.tier }} tier of {{ $labels.instance }} is failing.

      - alert: CachewDiskShort
        expr: sum by (job, instance) (rate(cachew_requests_total{reason=~"disk-short|no-room"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no room on its disk, so it keeps nothing new."

      - alert: CachewDiskTooSmall
        # Prometheus 3 stores the bound as 3600.0.
        expr: sum by (job, instance) (increase(cachew_eviction_age_seconds_bucket{tier="disk", le=~"3600(.0)?"}[15m])) > 3
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} evicts entries from its disk that were used within the hour."

      - alert: CachewHitRateLow
        expr: |
          sum by (job) (increase(cachew_requests_total{kind="body", result="miss"}[1h])) > 200
            and
          sum by (job) (increase(cachew_requests_total{kind="body", result="miss"}[1h]))
            / sum by (job) (increase(cachew_requests_total{kind="body", result=~"hit|collapsed|revalidated|stale|miss"}[1h])) > 0.8
        for: 1h
        labels: { severity: info }
        annotations:
          summary: Fewer than one in five requests for a pack, a layer or a file hit.

      - alert: CachewOriginFailing
        expr: |
          sum by (job, origin) (rate(cachew_origin_requests_total{code=~"5xx|none"}[5m]))
            / sum by (job, origin) (rate(cachew_origin_requests_total[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.origin }} fails {{ $value | humanizePercentage }} of the cache's requests."

      - alert: CachewOriginThrottling
        # A limit may also come as a 403, or as git's own error.
        expr: |
          sum by (job, origin) (rate(cachew_origin_requests_total{code="429"}[10m])) > 0
            or max by (job, origin) (cachew_origin_state{state="throttling"}) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.origin }} is limiting the cache's requests."

      - alert: CachewOriginQuotaLow
        expr: min by (job, origin) (cachew_origin_quota_remaining / cachew_origin_quota_limit) < 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of a quota at {{ $labels.origin }} is left."

      - alert: CachewFillStuck
        expr: cachew_oldest_fill_seconds > 3600
        labels: { severity: warning }
        annotations:
          summary: A fill on {{ $labels.instance }} has run for more than an hour.

      - alert: CachewConfigRefused
        expr: cachew_problems{topic="config"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its new config, and runs on the old one."

      - alert: CachewMirrorFailing
        expr: cachew_mirrors_failing > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} mirrors on {{ $labels.instance }} cannot fetch."

      - alert: CachewMirrorFragmented
        expr: cachew_mirror_most_packs > 100
        for: 3h
        labels: { severity: info }
        annotations:
          summary: A mirror on {{ $labels.instance }} has {{ $value }} packs.

      - alert: CachewWebhooksRefused
        expr: |
          sum by (job) (rate(cachew_requests_total{protocol="webhook", code="4xx"}[15m]))
            / sum by (job) (rate(cachew_requests_total{protocol="webhook"}[15m])) > 0.5
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Most webhooks are refused, so kept refs outlive a push.

      - alert: CachewBusy
        expr: rate(process_cpu_seconds_total[5m]) > 0.9 and on (job, instance) cachew_build_info
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} uses a whole core, which is about all that one replica can."
